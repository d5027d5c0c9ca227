# The first process of a guest without systemd.
busybox mkdir -p /dev /sys /run /tmp /mnt /sbin /etc /usr /tools /product
for applet in sh modprobe; do busybox ln -s /bin/busybox /bin/$applet; done
ln -s /bin/busybox /sbin/modprobe
mount -t devtmpfs dev /dev
mount -t sysfs sys /sys
mount -t cgroup2 cgroup /sys/fs/cgroup
echo '+io +memory' > /sys/fs/cgroup/cgroup.subtree_control
modprobe -a virtio_blk crc32c_generic
ip link set lo up
for folder in usr tools product; do
    mount -t 9p -o trans=virtio,msize=512000,ro,cache=loose $folder /$folder
done
ln -s /usr/lib64 /lib64
ln -s /usr/lib/x86_64-linux-gnu /lib/x86_64-linux-gnu
ln -s /proc/self/fd /dev/fd
ln -s /proc/mounts /etc/mtab

export PATH=/bin:/tools/bin:/tools/sbin:/tools/usr/sbin:/usr/sbin:/usr/bin
export LD_LIBRARY_PATH=/tools/lib/x86_64-linux-gnu:/tools/usr/lib/x86_64-linux-gnu
export DM_DISABLE_UDEV=1
ln -s "/product/$(cat /share/product)" /bin/ringcache
. /share/scripts.sh
