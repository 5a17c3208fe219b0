BIN := .venv/bin
INSTALLED := .venv/.installed
# Two test workers fill two cores, and idle BLAS threads would spin against them.
PYTEST := PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2

.PHONY: install demo test test-slow lint docs notebooks benchmarks

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	test -x $(BIN)/pip || { python=$$(sh scripts/find-python.sh) && "$$python" -m venv .venv; }
	$(BIN)/python -m pip install --quiet "pip>=25.1"
	$(BIN)/python -m pip install --quiet --compile -c constraints.txt -e '.[dask,excel,geo,jax]' --group dev
	touch $@

demo: install
	$(BIN)/skewfield compare meuse "zinc ~ cadmium + lead" --coords x y --out out/meuse --overwrite
	$(BIN)/skewfield fit meuse "zinc ~ sqrt(dist)" --coords x y --auto --predict meuse_grid \
		--threshold 500 --out out/zinc --overwrite

test: install
	$(PYTEST) --dist loadfile

test-slow: install
	$(PYTEST) --dist worksteal -m slow

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/python -m pip install --quiet -c constraints.txt --group docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . site
	echo '<meta http-equiv="refresh" content="0; url=docs/index.html">' > site/index.html

notebooks: install
	$(BIN)/python -m pip install --quiet -c constraints.txt --group notebooks
	$(BIN)/python scripts/run_notebooks.py

benchmarks: install
	$(BIN)/python -m pip install --quiet -c constraints.txt --group peers
	status=0; for script in benchmarks/bench_*.py; do $(BIN)/python $$script || status=1; done; exit $$status
