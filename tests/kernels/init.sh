#!/bin/busybox sh
# shellcheck shell=dash
# The guest's first process. It mounts the host's files, and then runs each script that the
# second serial line names, answering with its exit status. The kernel's command line sets
# $kernel, $userland, $lab, $control and the console.
set -e
/bin/busybox --install -s /bin
for module in /modules/*; do insmod "$module"; done

options=trans=virtio,version=9p2000.L,msize=512000
mount -t 9p -o "$options,ro,cache=loose" host /host
mount -t 9p -o "$options" lab "/host${lab:?}"
mount -t proc proc /host/proc
mount -t sysfs sysfs /host/sys
mount -t devtmpfs devtmpfs /host/dev
mount -t tmpfs tmpfs /host/run
# A guest of another architecture has programs of its own in place of the host's.
if [ "${userland:?}" != / ]; then
    for name in bin sbin lib; do mount --bind "/host$userland/usr/$name" "/host/usr/$name"; done
fi

# The kernel runs this when it needs a module.
printf '#!/bin/sh\nexec chroot /host /sbin/modprobe -C /dev/null -d %s "$@"\n' "${kernel:?}" \
    > /sbin/modprobe
chmod +x /sbin/modprobe

export PATH=/bin:/sbin:/usr/bin:/usr/sbin
exec 3<> "/host/dev/${control:?}"
stty raw -echo <&3
echo 0 >&3
while read -r script <&3; do
    status=0
    chroot /host /bin/sh -ec "cd $lab; . ./$script" > "/host$lab/$script.out" 2>&1 3<&- || status=$?
    echo $status >&3
done
