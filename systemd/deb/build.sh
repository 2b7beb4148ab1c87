#!/usr/bin/env bash
# Packages a built binary, and prints the package's path.
set -euo pipefail
binary=$(realpath "${1:?usage: build.sh BINARY FOLDER}")
mkdir -p "${2:?usage: build.sh BINARY FOLDER}"
out=$(realpath "$2")
cd "$(dirname "$0")/../.."
umask 022
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/root

put() { install -D -m 644 "$1" "$root/$2"; }

install -D -m 755 "$binary" "$root/usr/bin/dalp-gateway"
install -D -m 755 -t "$root/DEBIAN" systemd/deb/{postinst,prerm,postrm}
put systemd/dalp-gateway.service lib/systemd/system/dalp-gateway.service
put systemd/sysusers.conf usr/lib/sysusers.d/dalp-gateway.conf
for page in docs/*.* docs/monitoring/*; do put "$page" "usr/share/doc/dalp-gateway/${page#docs/}"; done

for pair in bash:bash-completion/completions/dalp-gateway zsh:zsh/vendor-completions/_dalp-gateway \
  fish:fish/vendor_completions.d/dalp-gateway.fish; do
  "$binary" completions "${pair%%:*}" >"$work/script"
  put "$work/script" "usr/share/${pair#*:}"
done

# The checkout's sample, with its state where the unit may write.
sed -e 's|"127.0.0.1:8443"|"0.0.0.0:443"|' \
  -e 's|"https://localhost:8443"|"https://dalp.example.com"|' \
  -e 's|^path = "data"|path = "/var/lib/dalp-gateway/data"|' \
  -e 's|^key_file = "master.key" *|key_file = "/var/lib/dalp-gateway/master.key" |' \
  -e 's|^\[upstreams.app\]|[audit]\npath = "/var/lib/dalp-gateway/audit.jsonl"\n\n&|' \
  gateway.toml >"$work/gateway.toml"
put "$work/gateway.toml" etc/dalp-gateway/gateway.toml
install -d "$root/etc/dalp-gateway/certs"
echo /etc/dalp-gateway/gateway.toml >"$root/DEBIAN/conffiles"

# dpkg-shlibdeps insists on a source package's layout.
mkdir "$work/debian" && touch "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O "$root/usr/bin/dalp-gateway" 2>"$work/log") || { cat "$work/log" >&2; exit 1; }
version=$("$binary" --version | cut -d' ' -f2)
architecture=$(dpkg --print-architecture)
cat >"$root/DEBIAN/control" <<CONTROL
Package: dalp-gateway
Version: $version
Architecture: $architecture
Maintainer: ${DEB_MAINTAINER:-dalp-gateway maintainers}
Installed-Size: $(du -sk "$root" | cut -f1)
Depends: ${libraries#shlibs:Depends=}, systemd | systemd-standalone-sysusers
Recommends: ca-certificates
Section: net
Priority: optional
Description: reverse-proxy authentication gateway
 Ends TLS, owns the accounts, and forwards a signing request only after
 wallet verification.
CONTROL

package=$out/dalp-gateway_${version}_$architecture.deb
dpkg-deb --root-owner-group -Zgzip --build "$root" "$package" >/dev/null
echo "$package"
