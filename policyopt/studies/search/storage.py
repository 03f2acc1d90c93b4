"""Keep trials as an Optuna study: in a journal in the result folder, or in a database."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import optuna
import sqlalchemy
from optuna.storages.journal import JournalFileBackend

from policyopt.errors import InputError, import_extra
from policyopt.studies.search.samplers import Trials, frozen_trials
from policyopt.wording import without_passwords

JOURNAL_FILE = "study.log"
CONNECT_SECONDS = 5


@dataclass(frozen=True)
class Layout:
    """The names of a study, and of the columns of its `Trials`."""

    name: str
    parameters: list[str]
    objectives: list[str]
    constraints: list[str]
    totals: list[str]
    identity: dict[str, Any]


class Store:
    def __init__(self, storage: Any, layout: Layout) -> None:
        self._layout, directions = layout, [optuna.study.StudyDirection.MINIMIZE] * len(layout.objectives)
        self._study = optuna.create_study(
            storage=storage, study_name=layout.name, directions=directions, load_if_exists=True
        )
        self._space: Any = dict.fromkeys(layout.parameters, optuna.distributions.FloatDistribution(0, 1))
        if "policyopt" not in self._study.user_attrs:
            self._study.set_user_attr("policyopt", layout.identity)

    def read(self) -> Trials:
        layout, found = self._layout, self._study.get_trials(deepcopy=False)
        names = (layout.parameters, layout.objectives, layout.constraints, layout.totals)
        points, values, excess, totals = (np.full((len(found), len(part)), np.inf) for part in names)
        try:
            for row, trial in enumerate(found):
                points[row] = [trial.params[name] for name in layout.parameters]
                if trial.state == optuna.trial.TrialState.COMPLETE:
                    values[row], constraints = trial.values, trial.constraints
                    excess[row] = [constraints[name] for name in layout.constraints]
                    totals[row] = [trial.user_attrs[name] for name in layout.totals]
        except KeyError as missing:
            raise InputError(f"trial {row} lacks {missing}, so something else has added to this study") from None
        return Trials(points, values, excess, totals)

    def add(self, trials: Trials, decisions: list[dict[str, float]]) -> None:
        """A trial is stored whole, in one line or one transaction, or not at all."""
        notes = [dict(zip(self._layout.totals, row, strict=True)) for row in trials.totals.tolist()]
        notes = [totals | named for totals, named in zip(notes, decisions, strict=True)]
        self._study.add_trials(frozen_trials(trials, self._space, self._layout.constraints, notes))


class _Journal(JournalFileBackend):
    """For a folder that this process has locked. Optuna's own lock would outlive a killed process."""

    def __init__(self, path: Path) -> None:
        super().__init__(str(path))
        self._path = path
        with path.open("rb+") as file:  # a process that was killed may have left half a line
            file.truncate(sum(len(line) for line in file if line.endswith(b"\n")))

    def append_logs(self, logs: list[dict[str, Any]]) -> None:
        with self._path.open("a", encoding="utf-8", newline="\n") as file:
            file.write("".join(json.dumps(log, separators=(",", ":")) + "\n" for log in logs))

    def sync(self) -> None:
        with self._path.open("ab") as file:
            os.fsync(file.fileno())


@contextmanager
def journal(folder: Path, layout: Layout) -> Iterator[Store]:
    path = folder / JOURNAL_FILE
    try:
        backend = _Journal(path)
        try:
            store = Store(optuna.storages.JournalStorage(backend), layout)
        except (ValueError, KeyError, TypeError):
            raise InputError(
                "this is not a sound Optuna journal; restore it, or choose another folder", source=str(path)
            ) from None
        yield store
        backend.sync()
    except OSError as error:
        raise InputError(f"cannot keep the study: {error.strerror}", source=str(path)) from None


@contextmanager
def database(address: str, layout: Layout) -> Iterator[Store]:
    shown = without_passwords(address)
    try:
        url = sqlalchemy.make_url(address)
    except (sqlalchemy.exc.ArgumentError, ValueError):
        url = None
    if url is None or url.get_backend_name() not in ("postgresql", "postgres"):
        raise InputError("must look like postgresql://user:password@host:5432/database", "storage")
    if address.count("@") > 1:  # part of the password would be taken for the host
        raise InputError("write an @ in a name or a password as %40", "storage")
    import_extra("psycopg", "postgres", "PostgreSQL storage")
    url = url.set(drivername="postgresql+psycopg")
    keys: Any = {"connect_args": {"connect_timeout": CONNECT_SECONDS, "tcp_user_timeout": 20_000}}
    guard, storage = (
        sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool, isolation_level="AUTOCOMMIT", **keys),
        None,
    )
    try:
        with guard.connect() as connection:  # its lock ends with the connection, however that ends
            query = sqlalchemy.text("select pg_try_advisory_lock(hashtext(:name))")
            if not connection.scalar(query, {"name": layout.name}):
                raise InputError(f'another search is at work on the study "{layout.name}"', source=shown)
            storage = optuna.storages.RDBStorage(url.render_as_string(hide_password=False), engine_kwargs=keys)
            yield Store(storage, layout)
    except (sqlalchemy.exc.SQLAlchemyError, optuna.exceptions.StorageInternalError) as error:
        cause = str(getattr(error, "orig", None) or getattr(error.__cause__, "orig", "") or "it failed").splitlines()[0]
        cause = cause.replace(url.password or "\0", "***")
        raise InputError(
            f"cannot use this database ({cause}); the study keeps what it has finished", source=shown
        ) from None
    finally:
        if storage is not None:
            storage.remove_session()
            storage.engine.dispose()


@contextmanager
def quiet_optuna() -> Iterator[None]:
    before = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.CRITICAL)
    try:
        yield
    finally:
        optuna.logging.set_verbosity(before)
