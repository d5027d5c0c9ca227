# Runs as root. The arguments after these are apt's sources.
packages=$1 release=$2 kernel=$3 modules=$4 image=$5 initramfs=$6
shift 6
root=$image.root
trap 'rm -rf --one-file-system "$root"' EXIT
mmdebstrap --quiet --variant=essential --include="$packages" \
    --dpkgopt='path-exclude=/usr/share/doc/*' --dpkgopt='path-exclude=/usr/share/locale/*' \
    --dpkgopt=force-unsafe-io bookworm "$root" "$@"
cd "$root"
rm -f etc/dpkg/dpkg.cfg.d/99mmdebstrap etc/resolv.conf
mkdir -p "lib/modules/$release" share
cp "$modules"/*.ko "$kernel/lib/modules/$release"/modules.* "lib/modules/$release"
cp "$kernel/boot/config-$release" boot
echo guest > etc/hostname
echo '/dev/vda / ext4 defaults 0 0' > etc/fstab
printf 'MODULES=list\nCOMPRESS=gzip\nCOMPRESSLEVEL=1\nRESUME=none\nFSTYPE=ext4\n' \
    > etc/initramfs-tools/conf.d/guest
printf 'virtio_blk\next4\ncrc32c_generic\n' >> etc/initramfs-tools/modules
# Without the driver, two volume groups race to make /dev/mapper/control, and LVM leaves the loser
# inactive. The list above is loaded too late, and this script's name puts it before udev's.
printf '#!/bin/sh\n[ "$1" = prereqs ] || modprobe dm_mod\n' \
    > etc/initramfs-tools/scripts/init-top/device-mapper
chmod +x etc/initramfs-tools/scripts/init-top/device-mapper

# It runs each script that the host names on the second serial port, from early in the boot.
cat > etc/systemd/system/scripts.service << 'END'
[Unit]
DefaultDependencies=no
After=systemd-remount-fs.service
Before=shutdown.target
Conflicts=shutdown.target
IgnoreOnIsolate=yes
[Service]
ExecStartPre=modprobe -a 9pnet_virtio 9p
ExecStartPre=mount -t 9p -o trans=virtio,msize=512000 share /share
ExecStart=sh -e /share/scripts.sh
[Install]
WantedBy=sysinit.target
END

chroot . sh -e << END
depmod $release
systemctl --quiet enable scripts.service
systemctl --quiet disable iscsid.service open-iscsi.service tgt.service zfs-fuse.service
# These only take time under emulation.
systemctl --quiet mask getty.target e2scrub_reap.service timers.target
systemd-machine-id-setup > /dev/null 2>&1
update-initramfs -c -k $release > /dev/null 2>&1
END
install -m 644 "boot/initrd.img-$release" "$initramfs"
mke2fs -q -t ext4 -E lazy_itable_init=0,lazy_journal_init=0 -d . "$image" 1G > /dev/null
chmod 644 "$image"
