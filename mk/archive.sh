# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2154 # mk/cache sets here and cache
# The part of mk/cache that reads Debian's archive. It never changes the machine's apt sources.

host_suite=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)

# download PACKAGE...: from the machine's own sources, into this directory
download() {
	local get=(apt-get -qq -o APT::Sandbox::User="$(id -un)" download "$@")

	echo "Downloading $* into $cache"
	"${get[@]}" || { "$here/need-packages" --lists "$@" && "${get[@]}"; }
}

is_listed() {
	apt-cache pkgnames "$1" | grep -xF "$1" >/dev/null
}

debian_mirror() {
	# shellcheck disable=SC2016 # apt expands it
	apt-get indextargets --format '$(REPO_URI)' "Codename: $host_suite" 'Label: Debian' |
		sed -n 1p
}

# aside COMMAND...: run an apt command on the lists that list_aside left in this directory.
aside() {
	"$1" -o APT::Sandbox::User="$(id -un)" -o Dir::Cache="$PWD" -o Dir::Etc::SourceParts=- \
		-o Dir::State::Lists="$PWD/lists" -o Dir::Etc::SourceList="$PWD/sources.list" \
		"${@:2}"
}

# list_aside deb|deb-src SUITE
list_aside() {
	local mirror

	mirror=$(debian_mirror)
	[ -n "$mirror" ] || { "$here/need-packages" --lists "$2" && mirror=$(debian_mirror); }
	[ -n "$mirror" ] || die "apt has no Debian mirror among its sources, so $2 is out of reach."
	echo "$1 $mirror $2 main" >sources.list
	mkdir -p lists/partial
	aside apt-get -qq update
}

# download_from SUITE PACKAGE...
download_from() {
	list_aside deb "$1"
	echo "Downloading ${*:2} from $1 into $cache"
	aside apt-get -qq download "${@:2}"
}

# unpack_debs [DIRECTORY]: the packages that are here or in DIRECTORY, into ./out
unpack_debs() {
	local deb

	for deb in "${1:-.}"/*.deb; do dpkg-deb -x "$deb" out; done
}
