#!/bin/sh
# Print a Python of 3.12 or later: $PYTHON, one on PATH, or one that pyenv has installed.
for candidate in "${PYTHON:-}" python3 python3.12 python3.13 python3.14 \
    "${PYENV_ROOT:-$HOME/.pyenv}"/versions/*/bin/python3; do
    if "$candidate" -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then
        echo "$candidate"
        exit 0
    fi
done
echo "skewfield needs Python 3.12 or later. Install one, or run make with PYTHON=/path/to/python." >&2
exit 1
