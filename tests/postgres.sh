#!/usr/bin/env bash
# A private PostgreSQL cluster on a free loopback port, for tests and benchmarks.
#
#   tests/postgres.sh [CERT KEY]     with a certificate it takes TLS connections only
#   tests/postgres.sh --follow URL   a streaming standby of the cluster that printed that URL
#
# It prints its URL, less the database, then answers each line of input with one line that starts
# with "ok" or "failed". When its input closes, however the caller ended, it removes the cluster.
#
#   sql DATABASE STATEMENT | stop fast | stop immediate | start | pid | promote
#   kill | freeze | thaw    SIGKILL, SIGSTOP or SIGCONT for all of its processes
#   demand-certificates CA  from then on a client's certificate takes the place of its password
set -u

primary=
[ "${1:-}" = --follow ] && primary=$2 && shift 2

bin=$(find /usr/lib/postgresql/*/bin /usr/pgsql-*/bin -name initdb 2>/dev/null | sort -V | tail -n 1)
bin=${bin:-$(command -v initdb)}
if [ -z "$bin" ]; then
    echo "failed PostgreSQL is not installed; make test installs it"
    exit 1
fi
bin=$(dirname "$bin")

# PostgreSQL refuses to run as root.
as_owner() {
    if [ "$(id -u)" = 0 ]; then runuser -u postgres -- "$@"; else "$@"; fi
}

control() {
    as_owner "$bin/pg_ctl" --silent --wait --pgdata "$home/data" --log "$home/log" "$@" </dev/null
}

# The postmaster first, so that it starts no others meanwhile.
signal() {
    local postmaster
    postmaster=$(head -n 1 "$home/data/postmaster.pid") && kill -STOP "$postmaster" || return
    # One of them may just have ended.
    kill "-$1" $(<"/proc/$postmaster/task/$postmaster/children") "$postmaster" || true
}

# Not under TMPDIR, which the postgres user may be unable to enter.
home=$(mktemp -d /tmp/dalp-postgres.XXXXXX)
trap 'signal CONT 2>/dev/null; control stop --mode immediate 2>/dev/null; rm -rf "$home"' EXIT
password=$(od -An -N12 -tx1 /dev/urandom | tr -d ' \n')
echo "$password" >"$home/password"
[ -n "$primary" ] && password=${primary##*dalp:} && password=${password%@*}
[ $# = 2 ] && install -m 600 "$1" "$home/cert.pem" && install -m 600 "$2" "$home/key.pem"
[ "$(id -u)" = 0 ] && chown -R postgres "$home"
cd "$home" || exit 1

create() {
    if [ -n "$primary" ]; then
        as_owner "$bin/pg_basebackup" --no-sync --checkpoint fast --write-recovery-conf --dbname "$primary" --pgdata data
    else
        as_owner "$bin/initdb" --no-sync --no-locale --encoding UTF8 --username dalp --pwfile password \
            --auth-local trust --auth-host scram-sha-256 data
    fi
}

if ! output=$(create 2>&1); then
    echo "failed ${output//$'\n'/ }"
    exit 1
fi
cat >>data/postgresql.conf <<END
listen_addresses = '127.0.0.1'
unix_socket_directories = '$home'
max_connections = 500
dynamic_shared_memory_type = mmap
END
if [ $# = 2 ]; then
    printf "ssl = on\nssl_cert_file = '%s'\nssl_key_file = '%s'\n" "$home/cert.pem" "$home/key.pem" >>data/postgresql.conf
    printf 'local all all trust\nhostssl all all 127.0.0.1/32 scram-sha-256\n' >data/pg_hba.conf
fi

# Below the ports that the kernel hands out, so that nobody is given it during a restart.
for attempt in 1 2 3 4 5 none; do
    if [ $attempt = none ]; then
        echo "failed $(tail -n 3 log | tr '\n' ' ')"
        exit 1
    fi
    port=$((20000 + RANDOM % 10000))
    control start --options "-p $port" 2>/dev/null && break
done
echo "ok postgres://dalp:$password@127.0.0.1:$port"

obey() {
    case $1 in
    sql) "$bin/psql" -XAtq -v ON_ERROR_STOP=1 -h "$home" -p "$port" -U dalp -d "$2" -c "$3" </dev/null ;;
    stop) control stop --mode "$2" ;;
    start) control start --options "-p $port" ;;
    pid) head -n 1 data/postmaster.pid ;;
    promote) control promote ;;
    kill) signal KILL && ipcrm -m "$(awk 'NR == 7 { print $2 }' data/postmaster.pid)" && rm data/postmaster.pid ;;
    freeze) signal STOP ;;
    thaw) signal CONT ;;
    demand-certificates)
        install -m 644 "$2" ca.pem && echo "ssl_ca_file = '$home/ca.pem'" >>data/postgresql.conf &&
            sed -i s/scram-sha-256/cert/ data/pg_hba.conf && obey stop fast && obey start
        ;;
    *) echo "unknown command $1" && false ;;
    esac
}

while read -r command argument rest; do
    if output=$(obey "$command" "$argument" "$rest" 2>&1); then verdict=ok; else verdict=failed; fi
    echo "$verdict ${output//$'\n'/ }"
done
