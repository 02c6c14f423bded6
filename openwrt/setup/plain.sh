#!/bin/sh
# Written by "o2o setup", and kept by sysupgrade. It runs at boot, before the network starts.
# If the package o2o is gone, nothing would create the ports that hold the mesh addresses,
# so this moves them back to the radios. It needs only what every OpenWrt image has.
# shellcheck shell=dash disable=SC2317 # the lines that setup appends call the functions

root=${0%/etc/*}
state=$root/etc/o2o
[ "${1-}" = boot ] || exit 0
[ -e "$state/setup.json" ] || [ -e "$state/pending.json" ] || exit 0
if [ -x "$root/etc/init.d/o2o-rollback" ] && o2o --version >/dev/null 2>&1; then
	exit 0
fi
set -f
failed=

say() { logger -t o2o-setup -p daemon.warning "$*"; }

# Usage: swap FILE TYPE OPTION OLD=NEW...
# Replaces words in that option of every section of the type.
swap() {
	local file="$1" type="$2" option="$3" n=0 key old new word pair
	shift 3
	while uci -q get "$file.@${type}[$n]" >/dev/null; do
		key="$file.@${type}[$n].$option"
		n=$((n + 1))
		old=$(uci -q get "$key") || continue
		new=
		for word in $old; do
			for pair; do
				if [ "$word" = "${pair%%=*}" ]; then
					word=${pair#*=}
					break
				fi
			done
			new=${new:+$new${word:+ }}$word
		done
		if [ -z "$new" ]; then
			uci delete "$key"
		elif [ "$new" != "$old" ]; then
			uci set "$key=$new"
		fi
	done
}

# Usage: unbind INTERFACE PORT
unbind() {
	[ "$(uci -q get "network.$1.device")" != "$2" ] || uci delete "network.$1.device"
}

# Usage: restore_wifi INTERFACE OPTION [VALUE]
# Sets or deletes an option of the wifi-iface that belongs to the interface.
restore_wifi() {
	local n=0
	while uci -q get "wireless.@wifi-iface[$n]" >/dev/null; do
		if [ "$(uci -q get "wireless.@wifi-iface[$n].network")" != "$1" ]; then
			:
		elif [ -n "$3" ]; then
			uci set "wireless.@wifi-iface[$n].$2=$3"
		else
			uci -q delete "wireless.@wifi-iface[$n].$2"
		fi
		n=$((n + 1))
	done
}

# Usage: unzone PORT...
unzone() {
	local n=0 port
	while uci -q get "firewall.@zone[$n]" >/dev/null; do
		for port in $(uci -q get "firewall.@zone[$n].device"); do
			case " $* " in *" $port "*) uci del_list "firewall.@zone[$n].device=$port" ;; esac
		done
		n=$((n + 1))
	done
}

# Usage: drop_bridge BRIDGE
# Open vSwitch would take the radios again whenever it starts, also if it is installed only later.
drop_bridge() {
	local db="$root/etc/openvswitch/conf.db"
	ovs-vsctl --timeout=10 --no-wait --if-exists del-br "$1" 2>/dev/null && return
	grep -qsF "\"$1\"" "$db" || return 0
	mv "$db" "$db.with-o2o" && say "$db is now $db.with-o2o, since it holds the bridge $1"
}

# Usage: commit FILE...
# If the flash is full, the changes still hold until the next boot, which tries again.
commit() {
	for file; do
		[ ! -e "$root/etc/config/$file" ] || uci commit "$file" || failed=1
	done
}

finish() {
	say "The package o2o is gone or does not run. This is a plain OLSR router again."
	[ -z "$failed" ] || exit 1
	echo "the package o2o was missing at boot, as after a sysupgrade to an image without it" >"$state/rolled-back"
	sync
	rm -f "$state/setup.json" "$state/pending.json" "$root/etc/rc.d/S16o2o-plain" "$state/plain.sh"
	exit 0
}

