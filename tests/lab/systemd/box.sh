#!/bin/bash
# `box.sh NAME` boots another new Debian in the network namespace NAME, with a systemd and settings of its own.
set -eu
if [ $$ != 1 ]; then
	mkdir "/sys/fs/cgroup/$1"
	echo $$ >"/sys/fs/cgroup/$1/cgroup.procs"
	exec unshare --mount --pid --cgroup --uts --ipc --kill-child nsenter "--net=/run/netns/$1" bash "$0" "$1"
fi
mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t cgroup2 cgroup /sys/fs/cgroup
mount -t tmpfs run /run
mount --bind /dev/null /dev/console
for folder in /etc /var; do
	mkdir -p "/run/layers$folder"/{upper,work}
	mount -t overlay -o "lowerdir=$folder,upperdir=/run/layers$folder/upper,workdir=/run/layers$folder/work" own $folder
done
for folder in /root /usr/local/bin /var/log; do
	mount -t tmpfs own $folder
done
# Nothing of the field trial's, which the outer machine may have been through.
rm -rf /etc/airlease /var/lib/airlease* /etc/systemd/system/{airlease*,*.wants} /etc/sysctl.d/*
echo 0 >/proc/sys/net/ipv4/ip_forward
for unit in systemd-udevd systemd-udev-trigger systemd-binfmt systemd-modules-load systemd-tmpfiles-setup-dev; do
	ln -sf /dev/null /etc/systemd/system/$unit.service
done
exec env -i container=lab /lib/systemd/systemd --unit=basic.target --log-target=journal --show-status=no
