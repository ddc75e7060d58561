#!/bin/sh
# unpack-debian.sh DIRECTORY SUITE PACKAGES PROGRAMS
#
# Unpacks a Debian release into DIRECTORY/root, and starts nothing. Each of PROGRAMS gets a copy
# in DIRECTORY/bin that loads that release's libraries. Unlike a wrapper or a chroot, such a copy
# keeps its process name and sees the host's files.
set -eu
directory=$1 suite=$2 packages=$3 programs=$4
root=$directory/root
umask 022

mkdir -p "$directory"
exec 9> "$directory/lock"
flock 9
# Another checkout may have done the work while this one waited.
[ "$(cat "$directory/contents" 2>/dev/null)" != "$packages $programs" ] || exit 0
rm -rf --one-file-system "$directory/contents" "$root" "${directory:?}/bin"

archive() {
    # shellcheck disable=SC2016 # The variable is apt's.
    apt-get indextargets --format '$(REPO_URI)' "Label: $1" | head -n 1
}
apt-get update -qq
main=$(archive Debian) security=$(archive Debian-Security)
if [ -z "$main" ]; then
    echo "apt has no source for Debian's main archive; add one" >&2
    exit 1
fi
set -- "deb $main $suite main"
[ -z "$security" ] || set -- "$@" "deb $security $suite-security main"
apt-config dump Acquire::http Acquire::https > "$directory/apt.conf"

# Its mounts are in a namespace of their own, so an interrupted run leaves none behind.
unshare --mount mmdebstrap --quiet --mode=root --variant=apt --include="$packages" \
    --aptopt="$directory/apt.conf" --keyring=/usr/share/keyrings/debian-archive-keyring.gpg \
    "$suite" "$root" "$@"
# Nothing updates this system, and every user can reach it.
find "$root" -xdev -type f -perm /6000 -exec chmod ug-s {} +

mkdir "$directory/bin"
for program in $programs; do
    copy=$directory/bin/${program##*/}
    cp "$root/usr/$program" "$copy"
    loader=$(chroot "$root" realpath "$(patchelf --print-interpreter "$copy")")
    libraries=$root${loader%/*}
    # RPATH, unlike RUNPATH, also holds for the libraries' own libraries.
    patchelf --set-interpreter "$root$loader" --force-rpath --set-rpath "$libraries" "$copy"
done
echo "$packages $programs" > "$directory/contents"
