# Sourced by the other scripts: makes .venv in the checkout, installs the package with the extras in $1, and activates it.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${TSI_VENV:-$root/.venv}
if [ ! -x "$venv/bin/pip" ]; then
  for python in "${PYTHON:-python3}" python3.14 python3.13 python3.12 python3.11 python ""; do
    [ -n "$python" ] || { echo "error: tsi-ensemble needs Python 3.11 or later; set PYTHON to one" >&2; exit 1; }
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && break
  done
  "$python" -m venv "$venv"
fi
if ! cmp -s "$root/pyproject.toml" "$venv/installed-$1.toml"; then
  echo "Installing into $venv ..." >&2
  "$venv/bin/pip" install --quiet --disable-pip-version-check --editable "$root${1:+[$1]}"
  cp "$root/pyproject.toml" "$venv/installed-$1.toml"
fi
export PATH="$venv/bin:$PATH"
