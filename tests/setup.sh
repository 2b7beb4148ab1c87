#!/usr/bin/env bash
# Installs what is missing for `build`, `deb`, `test` or `bench`, and says so first.
# `tools` is the part of `test` that comes from conda-forge and PyPI.
# Without apt it names what to install instead.
set -euo pipefail
cd "$(dirname "$0")"
PATH=$PATH:/usr/sbin
missing=()
missing_conda=()
missing_pip=()
# Shared by all checkouts. clients/support/tools.js looks here too.
tools=${XDG_CACHE_HOME:-$HOME/.cache}/dalp-gateway/tools

# need PACKAGE COMMAND...: the package is missing unless one of the commands or paths exists.
need() {
  local package=$1 command
  shift
  for command; do command -v "$command" >/dev/null && return; done
  missing+=("$package")
}

# need_conda PROGRAM PACKAGE...: the program gets an environment of its own, made of these conda-forge packages.
need_conda() {
  [[ $(cat "$tools/$1/.packages" 2>/dev/null) == "${*:2}" ]] || missing_conda+=("$*")
}

install_conda() {
  local program=$1
  shift
  if ! command -v micromamba >/dev/null; then
    command -v "$program" >/dev/null && return
    echo "The tests need $program. Put it on PATH, or install micromamba to have it fetched from conda-forge." >&2
    return 1
  fi
  echo "Installing with micromamba, into $tools/$program: $*"
  rm -rf "${tools:?}/$program"
  micromamba create --yes --quiet --prefix "$tools/$program" --override-channels --channel conda-forge "$@" &&
    echo "$*" >"$tools/$program/.packages"
}

# need_pip PROGRAM PACKAGE...: the same, as a virtual environment with these packages from PyPI.
need_pip() {
  [[ $(cat "$tools/$1/.packages" 2>/dev/null) == "${*:2}" ]] && return
  missing_pip+=("$*")
  python3 -c "import ensurepip" 2>/dev/null || missing+=(python3-venv)
}

install_pip() {
  local program=$1
  shift
  echo "Installing with pip, into $tools/$program: $*"
  python3 -m venv --clear "$tools/$program" &&
    "$tools/$program/bin/pip" install --quiet --disable-pip-version-check "$@" &&
    echo "$*" >"$tools/$program/.packages"
}

# Ubuntu's chromium-browser can be a stub that only asks for the snap, so a browser has to run to count.
has_browser() {
  local command commands=(chromium chromium-browser google-chrome)
  [[ -z ${CHROMIUM:-} ]] || commands=("$CHROMIUM")
  for command in "${commands[@]}"; do
    "$command" --version >/dev/null 2>&1 && return
  done
  return 1
}

need_browser() {
  has_browser && return
  if [[ -n ${CHROMIUM:-} ]]; then
    echo "CHROMIUM names $CHROMIUM, which does not run." >&2
    exit 1
  elif ! grep -qsx ID=ubuntu /etc/os-release; then
    missing+=(chromium fonts-liberation)
  elif [[ -S /run/snapd.socket ]]; then
    missing+=(chromium-browser)
  else
    echo "Ubuntu ships Chromium only as a snap, and snapd is not running here." >&2
    echo "Install Google Chrome, or set CHROMIUM to a Chromium binary, and run again." >&2
    exit 1
  fi
}

need cmake cmake
need build-essential c++
case ${1:?usage: setup.sh build|deb|tools|test|bench} in
  deb)
    need dpkg-dev dpkg-shlibdeps
    ;;
  test)
    need nodejs node
    need npm npm
    need curl curl
    need git git
    need openssl openssl
    need util-linux unshare
    need bsdutils script
    ((EUID == 0)) || need uidmap newuidmap
    need oathtool oathtool
    need_browser
    need zbar-tools zbarimg
    need postgresql /usr/lib/postgresql/*/bin/initdb initdb
    need prometheus prometheus
    need pebble pebble-challtestsrv
    need nginx nginx
    need haproxy haproxy
    need testssl.sh testssl testssl.sh
    need systemd systemd-analyze
    need dpkg-dev dpkg-shlibdeps
    for module in jwt cryptography; do
      python3 -c "import $module" 2>/dev/null || /usr/bin/python3 -c "import $module" 2>/dev/null ||
        missing+=("python3-$module")
    done
    ;;
  bench)
    need wrk wrk
    need nginx nginx
    need haproxy haproxy
    need nghttp2-client h2load
    need nodejs node
    need npm npm
    need oathtool oathtool
    need postgresql /usr/lib/postgresql/*/bin/initdb initdb
    ;;
esac

if [[ $1 == test || $1 == tools ]]; then
  need_conda caddy caddy
  need_conda grpcurl grpcurl
  need_conda gitea gitea
  need_conda go go-nocgo
  need_pip jupyter-lab 'jupyterlab==4.*'
  need_pip django-admin 'django==5.2.*'
  need_pip scim2 'scim2-tester==0.6.5' 'scim2-client[httpx2]==0.14.1' 'scim2-models==0.12.4'
fi

if ! command -v cargo >/dev/null; then
  echo "Rust is missing. Install 1.95 or newer with rustup." >&2
  exit 1
fi

if ((${#missing[@]})); then
  if ! command -v apt-get >/dev/null; then
    echo "Install these, by their Debian names, and run again: ${missing[*]}" >&2
    exit 1
  fi
  echo "Installing with apt: ${missing[*]}"
  sudo=()
  ((EUID == 0)) || sudo=(sudo)
  "${sudo[@]}" apt-get update -qq
  "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
fi

failed=0
for wanted in ${missing_conda[@]+"${missing_conda[@]}"}; do
  read -ra words <<<"$wanted"
  install_conda "${words[@]}" || failed=1
done
for wanted in ${missing_pip[@]+"${missing_pip[@]}"}; do
  read -ra words <<<"$wanted"
  install_pip "${words[@]}" || failed=1
done
((failed == 0)) || exit 1

if [[ $1 == test ]]; then
  for component in rustfmt:fmt clippy:clippy; do
    if ! cargo "${component#*:}" --version >/dev/null 2>&1; then
      echo "Installing with rustup: ${component%:*}"
      rustup component add "${component%:*}"
    fi
  done
fi

if [[ $1 == test || $1 == bench ]]; then
  if (($(node -p 'parseInt(process.versions.node)') < 20)); then
    echo "The test clients need Node.js 20 or newer, and this is $(node --version)." >&2
    exit 1
  fi
  if [[ ! clients/node_modules/.package-lock.json -nt clients/package-lock.json ]]; then
    echo "Installing with npm: the clients in tests/clients"
    (cd clients && npm ci --no-audit --no-fund)
  fi
fi
