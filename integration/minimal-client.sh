#!/bin/bash
# A complete evictd client. It reads "KEY SIZE" lines, simulates a cache of CAPACITY bytes, and prints what
# that cache does. Usage: minimal-client.sh SOCKET CAPACITY <requests
set -euo pipefail
capacity=$2 used=0
declare -A size_of

coproc socat - "UNIX-CONNECT:$1"
exec {from_daemon}<&"${COPROC[0]}" {to_daemon}>&"${COPROC[1]}"

tell() { printf '%s\n' "$*" >&"$to_daemon"; }

# Leaves the words of the answer in `reply`. A WARN concerns an earlier event, and is not the answer.
ask() {
    tell "$@"
    while read -r -t 5 -a reply <&"$from_daemon"; do
        case ${reply[0]} in
        WARN) echo "${reply[*]}" >&2 ;;
        OK | VICTIMS) return ;;
        *) break ;;
        esac
    done
    echo "$1 failed: ${reply[*]:-no answer}" >&2
    exit 1
}

ask HELLO 1 example
tell RESYNC # A cache that starts with contents lists them here, one HAVE each.
tell RESYNCED

while read -r key size; do
    [[ $key =~ ^[[:graph:]]+$ && $size =~ ^[1-9][0-9]{0,13}$ ]] || continue
    if [[ ${size_of[$key]:-} ]]; then
        echo "hit $key"
        tell HIT "$key"
        continue
    fi
    echo "store $key"
    size_of[$key]=$size used=$((used + size))
    tell ADMIT "$key" "$size"
    while ((used > capacity)); do
        ask EVICT $((used - capacity)) stored=true
        ((reply[1] > 0)) || break
        for victim in "${reply[@]:3}"; do
            echo "delete $victim"
            used=$((used - ${size_of[$victim]}))
            size_of[$victim]=
        done
    done
done
ask QUIT
