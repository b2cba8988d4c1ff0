#!/usr/bin/env bash
# Boot a systemd of its own, to test the units: boot-systemd.sh FOLDER PYTHON. Needs root.
#
# It has its own processes, mounts, control group and network, which is loopback alone. It sees
# this machine's /usr and kernel settings read-only, and knows no unit but the journal's. FOLDER is
# its /var, and /opt/nasion runs this checkout on PYTHON's packages. SIGTERM ends it all.
set -euo pipefail
folder=$(realpath "$1") python=$2
checkout=$(realpath "$(dirname "$0")/..")

if [ $$ != 1 ]; then
    hierarchy=$(findmnt --noheadings --first-only --types cgroup2 --output TARGET)
    group=$hierarchy$(sed -n 's/^0:://p' /proc/self/cgroup)/nasion-test-$$
    mkdir "$group"
    (
        echo $BASHPID >"$group/cgroup.procs"
        exec unshare --mount --pid --net --uts --ipc --cgroup --kill-child bash "$0" "$@"
    ) &
    end() {
        { kill -KILL $! && wait $!; } 2>/dev/null || true
        until grep -q 'populated 0' "$group/cgroup.events"; do sleep 0.1; done
        find "$group" -depth -type d -delete
    }
    trap end EXIT
    wait $!
    exit
fi

base=$("$python" -c 'import sys; print(sys.base_prefix)')
packages=$("$python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
mkdir -p "$folder"/{root,var/{lib,cache,log,tmp}}
chmod 1777 "$folder/var/tmp"
mount -t tmpfs -o mode=755 none "$folder/root"
cd "$folder/root"
mkdir -p dev/shm etc/systemd/system home proc run sys tmp var old

show() { mkdir -p ".$2" && mount --bind -o ro "$1" ".$2"; }
for path in /usr /bin /sbin /lib /lib64 "$base"; do
    if [ -L "$path" ]; then cp -P "$path" ".$path"; elif [ -d "$path" ]; then show "$path" "$path"; fi
done
show "$packages" /opt/packages
show "$checkout" /opt/source
mount --bind "$folder/var" var
mount -t proc none proc
show proc/sys /proc/sys
mount -t sysfs -o ro none sys
mount -t cgroup2 none sys/fs/cgroup
mount -t tmpfs -o mode=755 none run
mount -t tmpfs none tmp
cp -a /dev/{null,zero,full,random,urandom,tty} dev
mknod -m 666 dev/ptmx c 5 2
mkdir dev/pts

cp -L /etc/{os-release,ld.so.cache} etc
echo 'root:x:0:0::/:/bin/sh' >etc/passwd
echo 'root:x:0:' >etc/group
echo '127.0.0.1 localhost' >etc/hosts
systemd-id128 new >etc/machine-id
units=etc/systemd/system
for name in sysinit basic network-online shutdown; do echo '[Unit]' >$units/$name.target; done
printf '[Unit]\nWants=systemd-journald.service\n' >$units/multi-user.target
cp /lib/systemd/system/systemd-journald.{service,socket} $units
printf '[Journal]\nReadKMsg=no\nAudit=\n' >etc/systemd/journald.conf
printf '[Manager]\nDefaultEnvironment=OMP_NUM_THREADS=1 LSLAPICFG=%s\n' \
    /opt/source/nasion/demo/lsl_api.cfg >etc/systemd/system.conf

ip link set lo up
pivot_root . old
umount --lazy /old
"$base/bin/python3" -m venv --without-pip /opt/nasion
printf '%s\n' /opt/source{,/edge_client,/coordinator,/models,/protos} /opt/packages \
    >"$(echo /opt/nasion/lib/python*/site-packages)/nasion.pth"

exec setpriv --bounding-set=-sys_module,-sys_time,-sys_rawio,-sys_boot,-syslog,-audit_control \
    env -i container=other SYSTEMD_UNIT_PATH=/$units SYSTEMD_GENERATOR_PATH=/none \
    SYSTEMD_ENVIRONMENT_GENERATOR_PATH=/none /lib/systemd/systemd --unit=multi-user.target
