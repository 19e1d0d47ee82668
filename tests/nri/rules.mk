# SPDX-License-Identifier: GPL-2.0
#
# The runtime and the kubelet are unpacked and not installed, which would start them on this machine.

PACKAGES += libseccomp2 python3-grpcio python3-protobuf

NRI_TESTS := $(BUILD)/tests/nri
TEST_PROGRAMS += $(addprefix $(NRI_TESTS)/,api_pb2.py cri_pb2.py containerd)

$(NRI_TESTS)/api_pb2.py: nri/api.proto
$(NRI_TESTS)/cri_pb2.py: tests/nri/cri.proto
$(NRI_TESTS)/api_pb2.py $(NRI_TESTS)/cri_pb2.py:
	$(call say,PROTOC)
	$(Q)protoc -I$(<D) --python_out=$(@D) $<

$(NRI_TESTS)/containerd $(NRI_TESTS)/kubelet:
	$(call say,FETCH)
	$(Q)cached=$$(mk/cache $(@F)) && ln -sfn "$$cached" $@

ifneq ($(filter test-slow,$(MAKECMDGOALS)),)
PACKAGES += ca-certificates curl redis-server unzip
endif
test-slow: $(NRI_TESTS)/kubelet
