# Every script in the guest starts with this.
set -Eeuo pipefail
trap 'echo "line $LINENO failed: $BASH_COMMAND" >&2' ERR

# The host ends a wait that goes on for too long.
await() {
    until "$@"; do sleep 0.1; done
}

# spawn NAME COMMAND...: runs in the background, beyond this script's end, and logs to NAME.log.
spawn() {
    local name=$1
    shift
    rm -f "/run/$name".{pid,status}
    (
        trap - ERR
        set +e
        "$@" &
        echo $! > "/run/$name.pid"
        wait $!
        echo $? > "/run/$name.status"
    ) > "/share/$name.log" 2>&1 &
    await test -s "/run/$name.pid"
}

is_running() {
    test ! -s "/run/$1.status"
}

# Waits for what was spawned, and returns its status.
finish() {
    await test -s "/run/$1.status"
    return "$(< "/run/$1.status")"
}

# signal SIGNAL NAME
signal() {
    kill "-$1" "$(< "/run/$2.pid")"
}

is_ready_or_gone() {
    grep -q 'INFO ready' /share/daemon.log || ! is_running daemon
}

serve() {
    if [ -e /share/daemon.log ]; then cat /share/daemon.log >> /share/earlier-daemons.log; fi
    spawn daemon ringcache serve --state-dir /share/state "$@"
    await is_ready_or_gone
    is_running daemon
}

stop_daemon() {
    signal TERM daemon
    finish daemon
}

kill_daemon() {
    signal KILL daemon
    finish daemon || true
}

# Succeeds if the command fails, and prints its error.
refused() {
    if "$@" 2>&1; then return 1; fi
}
