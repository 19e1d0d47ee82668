# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2154 # mk/cache sets here and cache, and archive.sh host_suite
# The part of mk/cache that fetches and builds kernels.
#
# A stock kernel is Debian's, and is named for its release, which ends in -amd64. A built kernel is
# named SERIES-HASH or SERIES-debug-HASH, where HASH stands for its options.

host_series=6.12 # which the host's own suite has
newer_suite=trixie # whose backports have the other series, and whose compiler builds them
stock_series=(7.3) # with headers in those backports
built_series=(6.18 7.0) # with only a source package left there
read -ra all_series < <(sed -n 's/^all-series := //p' "$here/../kernel/mm/Kbuild.series")

# is_among WORD WORD...
is_among() {
	[[ " ${*:2} " = *" $1 "* ]]
}

series_of() {
	[[ $1 =~ ^[0-9]+\.[0-9]+ ]] && echo "${BASH_REMATCH[0]}"
}

# listed_releases SERIES [aside]
# Releases whose headers are in the archive, oldest first. While an update is being signed,
# linux-image-6.12-amd64 still names the release before, whose headers have gone.
listed_releases() {
	"${@:2}" apt-cache pkgnames "linux-headers-$1." |
		sed -nE 's/^linux-headers-([0-9.]+(\+deb[0-9+]+)?-amd64)$/\1/p' | sort -V
}

# backports_of SERIES
backports_of() {
	local suite=$newer_suite

	[ "$1" != $host_series ] || suite=$host_suite
	echo "$suite-backports"
}

# all_releases SERIES
all_releases() (
	scratch=$(mktemp -d)
	trap 'rm -rf "$scratch"' EXIT
	cd "$scratch" || exit
	list_aside deb "$(backports_of "$1")" >&2
	{ listed_releases "$1" && listed_releases "$1" aside; } | sort -uV
)

ask_archive() {
	case $1 in
	newest) listed_releases $host_series | tail -n 1 ;;
	oldest) all_releases $host_series | sed -n 1p ;;
	*.*.*) all_releases "$(series_of "$1")" |
		awk -v v="$1" 'index($0, v "+") == 1 || index($0, v "-") == 1' ;;
	*) all_releases "$1" | tail -n 1 ;;
	esac
}

# Asking apt takes a second, so its answer is kept until the package lists change.
stock_release() {
	local memo=$cache/$1.release release series

	if [ ! -s "$memo" ] || [ /var/lib/apt/lists -nt "$memo" ]; then
		release=$(ask_archive "$1")
		if [ -z "$release" ] && [ ! -s "$memo" ]; then
			series=$(series_of "$1") || series=$host_series
			"$here/need-packages" --lists "Linux $series"
			release=$(ask_archive "$1")
			[ -n "$release" ] || die "No kernel '$1' in the archive." \
				"Of Linux $series it has: $(all_releases "$series" | xargs)"
		fi
		[ -z "$release" ] || { echo "$release" >"$memo.$$" && mv "$memo.$$" "$memo"; }
	fi
	cat "$memo"
}

# configs_of NAME: the files with the options of a built kernel
configs_of() {
	echo "$here/../tests/vm/guest.config"
	[[ $1 != *debug* ]] || echo "$here/../tests/vm/debug.config"
}

built_release() {
	echo "$1-$(configs_of "$1" | xargs -d '\n' grep -h ^CONFIG | sha256sum | cut -c1-8)"
}

release() {
	local series

	series=$(series_of "$1") || true
	if [ -d "$cache/linux-$1" ]; then
		echo "$1"
	elif is_among "$1" newest $host_series; then
		stock_release newest
	elif [ "$1" = debug ]; then
		built_release $host_series-debug
	elif is_among "$1" "${built_series[@]}" "${all_series[@]/%/-debug}"; then
		built_release "$1"
	elif [ "$1" = oldest ] || is_among "$series" $host_series "${stock_series[@]}"; then
		if [[ $1 = *-amd64 ]]; then echo "$1"; else stock_release "$1"; fi
	else
		die "Unknown kernel '$1'. Choose newest, oldest, debug, a series (${all_series[*]})," \
			"SERIES-debug, or a release of $host_series or ${stock_series[*]}."
	fi
}

make_toolchain() {
	list_aside deb $newer_suite
	echo "Downloading $newer_suite's compiler into $cache"
	touch status
	aside apt-get -qq -o Dir::State::status="$PWD/status" -o Debug::NoLocking=true install \
		--download-only --no-install-recommends gcc make pahole sparse bash dash \
		coreutils sed grep gawk findutils diffutils gzip kmod bc bison flex perl python3 \
		libc6-dev libdw-dev libelf-dev libssl-dev
	unpack_debs archives
	ln -s gawk out/usr/bin/awk
}

# link_toolchain SERIES DIRECTORY: for mk/kbuild, unless the host's own compiler will do
link_toolchain() {
	local toolchain

	[[ $1 != "$host_series" && $host_suite != "$newer_suite" ]] || return 0
	toolchain=$(entry toolchain-$newer_suite make_toolchain)
	ln -s "$toolchain" "$2/toolchain"
}

download_stock_kernel() {
	local release=$1 version=${1%-amd64} series
	local packages=(linux-headers-{"$release","$version-common"} "linux-kbuild-$version")

	series=$(series_of "$release")
	if [ "$series" != $host_series ]; then
		download_from $newer_suite-backports \
			linux-{base,binary-unsigned,modules}-"$release" "${packages[@]}"
		return
	fi
	# The release may be remembered from lists that have been emptied since.
	[ -n "$(listed_releases "$series")" ] || "$here/need-packages" --lists "Linux $series"
	if ! is_listed "linux-headers-$release"; then
		download_from "$host_suite-backports" "linux-image-$release" "${packages[@]}"
	elif is_listed "linux-image-$release"; then
		download "linux-image-$release" "${packages[@]}"
	else
		download "linux-image-$release-unsigned" "${packages[@]}"
	fi
}

make_stock_kernel() {
	local release=$1 headers=usr/src/linux-headers-$1 modules=lib/modules/$1
	local image=boot/vmlinuz-$release

	download_stock_kernel "$release"
	unpack_debs
	[ -d out/lib ] || ln -s usr/lib out/lib
	sed -i "s#/usr/src#$cache/linux-$release/usr/src#" "out/$headers/Makefile"
	ln -s "$headers" out/build
	[ -e "out/$image" ] || image=$modules/vmlinuz.unsigned
	ln -s "$image" out/vmlinuz
	link_toolchain "$(series_of "$release")" out

	# An emulated guest is slow to decompress, and it has none of this hardware.
	rm -rf "out/$modules"/kernel/{sound,drivers/{gpu,media,staging,iio,comedi,hwmon,usb}} \
		"out/$modules"/kernel/drivers/{input,hid,infiniband/hw,platform} \
		"out/$modules"/kernel/drivers/net/{wireless,ethernet,usb,can}
	find "out/$modules" -name '*.ko.xz' -print0 | xargs -0 -r -n 200 -P "$(nproc)" unxz
}

make_source() {
	if [ "$1" = $host_series ]; then
		download "linux-source-$1"
	else
		download_from $newer_suite-backports "linux-source-$1"
	fi
	dpkg-deb -x ./*.deb .
	mv "usr/src/linux-source-$1.tar.xz" out/linux.tar.xz
	dpkg-deb -f ./*.deb >out/control
}

# unpack_source SERIES [PATTERN...]: of a series that has stock kernels, into ./linux
unpack_source() {
	local source

	source=$(entry "source-$1" make_source "$1")
	mkdir linux
	tar -xf "$source/linux.tar.xz" -C linux --strip-components=1 --wildcards "${@:2}"
}

# unpack_source_package SERIES: into ./linux, with Debian's patches applied and its options beside
unpack_source_package() {
	local version

	list_aside deb-src $newer_suite-backports
	version=$(aside apt-cache showsrc --only-source linux |
		awk -v series="$1." '$1 == "Version:" && index($2, series) == 1 { print $2 }' |
		sort -V | tail -n 1)
	[ -n "$version" ] || die "$newer_suite-backports no longer has the source of Linux $1."
	echo "Downloading the source of Linux $version from $newer_suite-backports into $cache"
	aside apt-get -qq source --download-only --only-source "linux=$version"
	"$here/need-packages" dpkg-dev
	# apt has checked the files.
	dpkg-source --no-check --no-copy -x ./*.dsc linux >/dev/null
}

make_built_kernel() {
	local series configs

	series=$(series_of "$1")
	mapfile -t configs < <(configs_of "$1")
	if [ "$series" = $host_series ]; then
		unpack_source "$series"
	else
		unpack_source_package "$series"
	fi
	link_toolchain "$series" .
	link_toolchain "$series" out
	[ -e toolchain ] || "$here/need-packages" bc bison flex libssl-dev perl
	echo "Building Linux ${1%-*}, once: 20 minutes or more on two cores"
	"$here/build-kernel" linux "$PWD/out" "${configs[@]}"
}

make_siw() {
	local kernel folder=drivers/infiniband/sw/siw

	kernel=$("$here/cache" kernel "$1")
	if [[ $1 != *-amd64 ]]; then
		cp "$kernel"/lib/modules/*/kernel/$folder/siw.ko out
		return
	fi
	unpack_source "$(series_of "$1")" "*/$folder/*"
	echo "Building siw, for Linux $1"
	"$here/kbuild" "$kernel/build" -s -j"$(nproc)" M="$PWD/linux/$folder" \
		CONFIG_RDMA_SIW=m modules
	mv linux/$folder/siw.ko out
}
