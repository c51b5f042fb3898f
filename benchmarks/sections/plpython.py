"""Where PL/Python beats PL/pgSQL: the time of one call, and of sketching through the trigger."""

import statistics

import numpy as np

import cdr_pg
from benchmarks import harness
from benchmarks.pages import Run
from cdr_pg import Matrix

MATRICES = {
    "784 values, compression 4": Matrix(784, name="small"),
    "4,096 values, compression 4": Matrix(4096, name="medium"),
    "784 values, dense, 98 rows": Matrix(784, 1, 98, name="dense"),
    "100,000 values, 1,000 blocks": Matrix(100_000, 1000, name="wide"),
}
ROWS = 100
# The slow jobs read only the first few rows.
FEW = 10


def _milliseconds(db: cdr_pg.Database, statement: str, rows: int) -> float:
    """For each row."""
    runs = (harness.timed(db.connection.execute, statement)[1] for _ in range(3))
    return 1000 * statistics.median(runs) / rows


def measure(run: Run) -> None:
    db = run.db
    try:
        db.install(plpython=True)
    except cdr_pg.SchemaError as error:
        run.page.parts.append(f"Not measured: {error}.")
        return
    rows = []
    for label, matrix in MATRICES.items():
        db.create_matrix(matrix)
        db.connection.execute("CREATE TABLE t (id int PRIMARY KEY, v real[] STORAGE EXTERNAL)")
        for number, vector in enumerate(np.random.default_rng(0).normal(size=(ROWS, matrix.dims))):
            db.connection.execute("INSERT INTO t VALUES (%s, %b)", [number, vector.tolist()])
        db.attach("t", "v", str(matrix.name))
        jobs = {
            "sketch": f"SELECT count(cdr.sketch('{matrix.name}', v)) FROM t",
            "probe": f"SELECT count(cdr.probe('{matrix.name}', v)) FROM t",
            "backfill": "UPDATE t SET v_re = NULL, v_im = NULL",
            "rho": f"SELECT sum(SCHEMA.rho(v_re, v_im, p)) FROM t, cdr.weights('{matrix.name}') p",
        }
        cells = []
        for name, job in jobs.items():
            times, count = [], ROWS if name == "rho" else FEW
            for setting, schema in (("off", "cdr"), ("on", "cdr_py")):
                db.connection.execute(f"SET cdr.numpy = {'on' if 'SCHEMA' in job else setting}")
                statement = f"{job.replace('SCHEMA', schema)} WHERE id < {count}"
                times.append(_milliseconds(db, statement, count))
            cells.append(f"{times[0]:.2f} / {times[1]:.2f} ({times[0] / times[1]:.1f}×)")
        rows.append([label, *cells])
        db.connection.execute("DROP TABLE t")
    note = "Milliseconds for each row in SQL / with NumPy, and NumPy's speed-up."
    run.page.add_table("SQL against NumPy", note, ["matrix", *jobs], rows)
