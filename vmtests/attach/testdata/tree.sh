# Usage: tree.sh deb|rpm PACKAGES SELINUX
# Makes ./tree: the least of a system that has a real package manager, with the
# packages in a folder installed and one of their config files edited. SELINUX
# is a folder that holds setfiles and matchpathcon.
format=$1 packages=$2 selinux=$3
mkdir tree
cd tree
mkdir -p usr/bin usr/sbin usr/lib usr/lib64 usr/share etc/init.d etc/rc2.d boot/grub boot/efi dev proc sys run tmp root var/log var/tmp
for dir in bin sbin lib lib64; do ln -s usr/$dir $dir; done
echo 'PRETTY_NAME="Tiny Linux"' >etc/os-release
echo 'root:x:0:0::/root:/bin/sh' >etc/passwd
echo 'root:x:0:' >etc/group
# Each is on the filesystem that it names, so a script can tell that it is mounted.
touch boot/is-here usr/is-here var/is-here

take() {
	for program; do
		cp "$(command -v "$program")" usr/bin
		for library in $(ldd "$(command -v "$program")" | grep -o '/[^ ]*'); do
			mkdir -p ".${library%/*}"
			cp -L "$library" ".$library"
		done
	done
}
cp /bin/busybox usr/bin
for applet in sh rm diff ldconfig start-stop-daemon; do ln -s busybox usr/bin/$applet; done

if [ "$format" = deb ]; then
	take dpkg dpkg-deb dpkg-query dpkg-split tar
	mkdir -p var/lib/dpkg/info var/lib/dpkg/updates
	touch var/lib/dpkg/status
	dpkg --root="$PWD" --log=/dev/null --force-script-chrootless -i "$packages"/*.deb
else
	take rpm
	mkdir -p usr/lib/rpm var/lib/rpm
	cp /usr/lib/rpm/rpmrc /usr/lib/rpm/macros usr/lib/rpm
	rpm --root "$PWD" --dbpath /var/lib/rpm -i --nodeps --noscripts "$packages"/*.rpm
fi
echo 'edited by the administrator' >etc/monitor.conf

# A policy, which a guest uses once it has /etc/selinux/config. GNU's stat shows labels.
take "$selinux/sbin/setfiles" "$selinux/usr/sbin/matchpathcon" stat
contexts=etc/selinux/tiny/contexts/files/file_contexts
mkdir -p "${contexts%/*}"
cat >$contexts <<'POLICY'
/.* system_u:object_r:default_t:s0
/ -d system_u:object_r:root_t:s0
/boot(/.*)? system_u:object_r:boot_t:s0
/etc(/.*)? system_u:object_r:etc_t:s0
/etc/rc.\.d/.* -l system_u:object_r:link_t:s0
/usr(/.*)? system_u:object_r:usr_t:s0
/usr/sbin(/.*)? system_u:object_r:bin_t:s0
/var(/.*)? system_u:object_r:var_t:s0
/var/tmp -d system_u:object_r:tmp_t:s0
/var/tmp/.* <<none>>
POLICY
echo '/var/site(/.*)? system_u:object_r:site_t:s0' >$contexts.local
echo '/usr/local/sbin /usr/sbin' >$contexts.subs_dist

# A kernel that has virtio built in, as far as a check of the files can tell.
mkdir -p usr/lib/modules/6.1
touch boot/vmlinuz-6.1
printf 'kernel/%s.ko\n' virtio_pci virtio_blk virtio_scsi sd_mod virtio_net >usr/lib/modules/6.1/modules.builtin
printf 'menuentry Linux {\n\tlinux /vmlinuz-6.1 root=PARTUUID=0badcafe-02\n}\n' >boot/grub/grub.cfg
