# What the scripts on a Debian host share.

# `ldd` is a bash script too, and does not work with our options.
export -n BASH_ENV
CONFIG=/etc/ringcache/ringcache.toml
DISKS=/dev/disk/by-id/virtio-disk

# Adds standard input to a file. Keys for all disks go above the tables of disks.
add_to() {
    local lines
    lines=$(cat)
    mkdir -p "${1%/*}"
    if [[ $1 == *.toml && $lines != '[['* ]]; then
        lines+=$'\n'$(< "$1")
        echo "$lines" > "$1"
    else
        echo "$lines" >> "$1"
    fi
}

# Makes a filesystem with a label, and with the file by which the writer knows it from an empty folder.
make_filesystem() {
    mkdir -p /tmp/contents
    touch /tmp/contents/is-mounted
    mkfs.ext4 -q -b 4096 -E nodiscard -d /tmp/contents -L "$2" "$1"
}

encrypt() {
    mkdir -p /etc/keys
    printf %s "$2" > "/etc/keys/$2.key"
    cryptsetup -q luksFormat --type luks1 --pbkdf-force-iterations 1000 "$1" "/etc/keys/$2.key"
    cryptsetup open --key-file "/etc/keys/$2.key" "$1" "$2"
}

# Sets `contents` to that of a file, which follows from its name.
contents_of() {
    printf -v contents "$1 %0999d" {1..20}
}

# write_round NUMBER PLACE...: a file counts once it has been fsynced. The host sees the lists.
write_round() {
    local number=$1 place files=()
    shift
    for place; do
        if [ ! -e "$place/is-mounted" ]; then
            echo "$place" >> /share/empty-mount-points
            continue
        fi
        contents_of "$place/$number"
        printf %s "$contents" > "$place/$number"
        files+=("$place/$number")
    done
    sync "${files[@]}"
    printf '%s\n' "${files[@]}" >> /share/fsynced
}

# Writes until it is stopped, and takes its time over that, as a database does.
write_until_stopped() {
    local number place folder is_stopped=
    trap is_stopped=1 TERM
    # Debian's blk-availability.service unmounts every idle volume as soon as a shutdown begins.
    for place; do exec {folder}< "$place"; done
    number=$(wc -l < /share/fsynced)
    until [ -n "$is_stopped" ]; do
        write_round $((++number + 10)) "$@"
        sleep 0.5
    done
    sleep 2
    write_round $((++number + 10)) "$@"
    echo stopped >> /share/writer-stops
}

# install_writer PLACE...: an ordinary service, which says nothing about ringcache.
install_writer() {
    touch /share/fsynced
    add_to /etc/systemd/system/writer.service << END
[Service]
ExecStart=bash -c '. /share/functions.sh; . /share/host.sh; write_until_stopped $*'
KillMode=mixed
[Install]
WantedBy=multi-user.target
END
    systemctl --quiet --no-reload enable writer
}

# check_files [OLD NEW]: the files on standard input are whole, with OLD in their paths replaced.
check_files() {
    local file found
    while read -r file; do
        contents_of "$file"
        found=
        IFS= read -r -d '' found < "${file/#${1-}/${2-}}" || true
        [ "$found" = "$contents" ] || { echo "$file is not whole" >&2; return 1; }
    done
}

# Waits until the writer has fsynced two more rounds.
await_writes() {
    local goal=$(($(wc -l < /share/fsynced) + 13))
    while [ "$(wc -l < /share/fsynced)" -lt $goal ]; do
        systemctl --quiet is-active writer
        sleep 0.3
    done
}

# For a boot that is to miss a device.
shorten_timeouts() {
    printf '[Manager]\nDefaultDeviceTimeoutSec=%s\n' "$1" | add_to /etc/systemd/system.conf.d/short.conf
}
