# Runs inside the builder VM, and nowhere else: it partitions every disk but
# the first two. /mnt has the tools, and the trees deb and rpm.
grep -q layout_builder /proc/cmdline
export PATH=/mnt/sbin:/mnt/usr/sbin:/mnt/bin:/mnt/usr/bin:$PATH DM_DISABLE_UDEV=1
export LD_LIBRARY_PATH=/mnt/lib/x86_64-linux-gnu:/mnt/usr/lib/x86_64-linux-gnu
guest=/tmp/guest

# Usage: at DEVICE MOUNTPOINT [OPTIONS]
at() {
	mkdir -p "$guest$2"
	mount -o "${3:-rw}" "$1" "$guest$2"
}

# Usage: fill TREE <FSTAB
fill() {
	cp -a "/mnt/$1/." $guest
	cat >$guest/etc/fstab
}

# Turns SELinux on. One file has a label of its own, and one that is wrong shows
# whether the whole disk gets relabelled. A mount point is missing.
enforce() {
	printf 'SELINUX=enforcing\nSELINUXTYPE=tiny\n' >$guest/etc/selinux/config
	echo 'a=1' >$guest/etc/site.conf
	rmdir $guest/sys
	echo '/(etc/site.conf|var/is-here) system_u:object_r:own_t:s0' >$guest/own
	mount -t proc proc $guest/proc
	chroot $guest setfiles -m -e /proc -e /boot/efi /etc/selinux/tiny/contexts/files/file_contexts \
		/ $(awk '$3 ~ /ext|xfs|btrfs/ {print $2}' $guest/etc/fstab | grep -v secrets)
	chroot $guest setfiles -m /own /etc/site.conf /var/is-here
	rm $guest/own
}

finish() { grep -o " $guest[^ ]*" /proc/mounts | tac | xargs -n 1 umount; }
tag() { blkid -p -o value -s "$1" "$2"; }

# MBR; an XFS root in the old V4 format, as RHEL 7 makes it, and an ext2 /boot, named by their bus; rpm.
printf 'label: dos\nlabel-id: 0x0badcafe\n,16M\n,\n' | sfdisk -q /dev/vdc
mkfs.ext2 -q /dev/vdc1
mkfs.xfs -q -K -m crc=0 /dev/vdc2
at /dev/vdc2 /
at /dev/vdc1 /boot
fill rpm <<FSTAB
/dev/sda2 / xfs defaults 0 1
/dev/sda1 /boot ext2 defaults 0 2
server:/home /home nfs defaults 0 0
.host:/ /mnt/hgfs fuse.vmhgfs-fuse allow_other 0 0
FSTAB
enforce
finish

# GPT; LVM over two disks, with /usr across both and /var striped; dpkg.
printf 'label: gpt\n,16M,U\n,16M,L\n,,V\n' | sfdisk -q /dev/vdd
mkfs.vfat /dev/vdd1
mkfs.ext4 -q -U clear /dev/vdd2 # With no UUID, fanotify cannot watch it.
lvm vgcreate guest-vg /dev/vdd3 /dev/vde
lvm lvcreate -Zn -n root -L 32M guest-vg /dev/vdd3
lvm lvcreate -Zn -n var -L 32M -i 2 guest-vg
lvm lvcreate -Zn -n usr -L 320M guest-vg
lvm vgmknodes
mkfs.ext4 -q /dev/mapper/guest--vg-root
mkfs.ext4 -q -L var /dev/mapper/guest--vg-var
mkfs.xfs -q -K /dev/mapper/guest--vg-usr
at /dev/mapper/guest--vg-root /
at /dev/mapper/guest--vg-usr /usr
at /dev/mapper/guest--vg-var /var
at /dev/vdd2 /boot
fill deb <<FSTAB
UUID=$(tag UUID /dev/vdd1) /boot/efi vfat umask=0077 0 1
/dev/mapper/guest--vg-root / ext4 errors=remount-ro 0 1
/dev/guest-vg/usr /usr xfs ro 0 2
LABEL=var /var ext4 noexec 0 2
PARTUUID=$(tag PART_ENTRY_UUID /dev/vdd2) /boot ext4 defaults 0 2
/dev/mapper/locked /var/lib/secrets ext4 defaults 0 2
tmpfs /tmp tmpfs noexec 0 0
.host:/tools /opt fuse.vmhgfs-fuse defaults 0 0
FSTAB
enforce
at /dev/vdd1 /boot/efi
touch $guest/boot/efi/is-here
finish
lvm vgchange -an

# GPT; btrfs subvolumes, with a snapshot of the root beside them; dpkg.
printf 'label: gpt\n,\n' | sfdisk -q /dev/vdf
mkfs.btrfs -q -K /dev/vdf1
uuid=$(tag UUID /dev/vdf1)
at /dev/vdf1 /
btrfs subvolume create $guest/@
btrfs subvolume create $guest/@var
finish
at /dev/vdf1 / subvol=@
at /dev/vdf1 /var subvol=@var
fill deb <<FSTAB
UUID=$uuid / btrfs subvol=@,compress=zstd:1 0 0
UUID=$uuid /var btrfs subvol=/@var 0 0
FSTAB
enforce
finish
at /dev/vdf1 /
btrfs subvolume snapshot $guest/@ $guest/@yesterday
finish

# btrfs as SUSE lays it out: the root is the default subvolume, which is one of
# snapper's snapshots; rpm.
printf 'label: gpt\n,\n' | sfdisk -q /dev/vdg
mkfs.btrfs -q -K /dev/vdg1
uuid=$(tag UUID /dev/vdg1)
subvolumes='.snapshots var usr/local opt root tmp home boot/grub2/i386-pc'
at /dev/vdg1 /
for name in . $subvolumes .snapshots/1/snapshot; do
	mkdir -p "$(dirname "$(realpath -m $guest/@/$name)")"
	btrfs subvolume create "$(realpath -m $guest/@/$name)"
done
btrfs subvolume set-default $guest/@/.snapshots/1/snapshot
finish
at /dev/vdg1 /
for name in $subvolumes; do at /dev/vdg1 /$name subvol=@/$name; done
{
	echo "UUID=$uuid / btrfs subvol=/@/.snapshots/1/snapshot 0 0"
	for name in $subvolumes; do echo "UUID=$uuid /$name btrfs subvol=/@/$name 0 0"; done
} | fill rpm
enforce
mkdir $guest/.snapshots/2
btrfs subvolume snapshot -r $guest $guest/.snapshots/2/snapshot
finish

sync
echo the layouts are made
