#!/usr/bin/env bash
# Run the pinned files and a quick part of the tests on an installed copy under another Python,
# with NumPy 2, with the huggingface-hub that transformers 4 needs, and without CompressAI.
# Usage: tests/installed/other_python.sh 3.13
set -euo pipefail
root=$(cd "$(dirname "$0")/../.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

export PYENV_VERSION=$1 # Where pyenv has that version, this selects it.
python=python$1
if ! "$python" -c "import ensurepip" 2>/dev/null; then
  if ! command -v micromamba >/dev/null; then
    echo "This needs $python on the PATH, or micromamba to fetch it." >&2
    exit 1
  fi
  micromamba create --yes --quiet --prefix ./python --channel conda-forge "python=$1"
  python=./python/bin/python
fi

"$python" -m venv env
# CUDA's libraries take several GB and are the same for every Python, so link any that .venv has.
for library in "$root"/.venv/lib/python*/site-packages/nvidia*; do
  if [[ -e $library ]]; then cp -Rs "$library" env/lib/python3.*[0-9]/site-packages; fi
done
env/bin/pip install --quiet --no-compile "$root[test]" "numpy>=2" "huggingface-hub<1"
OMP_NUM_THREADS=1 env/bin/pytest --quiet -p no:cacheprovider -n auto --maxprocesses 4 \
  --dist worksteal -m "not slow" -k "not other_machines and not pngsuite" \
  "$root"/tests/{pinned,bitstream,images,recipe,cli,components,metrics,network/test_walk.py} \
  "$root"/tests/checkpoints/test_remote.py
