"""Keep trials as an Optuna study: in a journal in the result folder, or in a database."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import optuna
import sqlalchemy
from optuna.storages.journal import JournalFileBackend

from policyopt.errors import InputError, import_extra
from policyopt.files.json_text import finite, json_text
from policyopt.files.studies import STORAGE, Identity
from policyopt.studies.search.samplers import Trials, frozen_trials, unit_box
from policyopt.wording import without_passwords

JOURNAL_FILE = "study.log"
CONNECT_SECONDS = 5
_OPTUNA_REVISION = re.compile(r"v\d+\.\d+\.\d+\.[a-z]")


@dataclass(frozen=True)
class Layout:
    """The names of a study, and of the columns of its `Trials`."""

    name: str
    parameters: list[str]
    objectives: list[str]
    constraints: list[str]
    totals: list[str]
    identity: Identity


class Store:
    """The stored trials of one study."""

    def __init__(self, storage: optuna.storages.BaseStorage, layout: Layout) -> None:
        self.layout = layout
        directions = [optuna.study.StudyDirection.MINIMIZE] * len(layout.objectives)
        self._study = optuna.create_study(
            storage=storage, study_name=layout.name, directions=directions, load_if_exists=True
        )
        self._space = unit_box(layout.parameters)
        if "policyopt" not in self._study.user_attrs:
            self._study.set_user_attr("policyopt", finite(layout.identity))

    def read(self) -> Trials:
        """Every stored trial, in order. One that failed has infinite values."""
        layout = self.layout
        found = self._study.get_trials(deepcopy=False)
        names = (layout.parameters, layout.objectives, layout.constraints, layout.totals)
        points, values, excess, totals = (np.full((len(found), len(part)), np.inf) for part in names)
        try:
            for row, trial in enumerate(found):
                points[row] = [trial.params[name] for name in layout.parameters]
                if trial.state == optuna.trial.TrialState.COMPLETE:
                    values[row] = trial.values
                    constraints = trial.constraints
                    excess[row] = [constraints[name] for name in layout.constraints]
                    totals[row] = [trial.user_attrs[name] for name in layout.totals]
        except KeyError as missing:
            raise InputError(f"trial {row} lacks {missing}, so something else has added to this study") from None
        return Trials(points, values, excess, totals)

    def add(self, trials: Trials, decisions: list[dict[str, float]]) -> None:
        """Store trials, each atomically: in one line, or in one transaction."""
        notes = [dict(zip(self.layout.totals, row, strict=True)) for row in trials.totals.tolist()]
        notes = [finite(totals | named) for totals, named in zip(notes, decisions, strict=True)]
        self._study.add_trials(frozen_trials(trials, self._space, self.layout.constraints, notes))


class _Journal(JournalFileBackend):
    """Optuna's journal without its lock, which would outlive a killed process. The folder has its own lock."""

    def __init__(self, path: Path) -> None:
        super().__init__(str(path))
        self._path = path
        with path.open("rb+") as file:  # a process that was killed may have left half a line
            file.truncate(sum(len(line) for line in file if line.endswith(b"\n")))

    def append_logs(self, logs: list[dict[str, Any]]) -> None:
        with _writing(self._path), self._path.open("a", encoding="utf-8", newline="\n") as file:
            file.write("".join(f"{json_text(log)}\n" for log in logs))

    def sync(self) -> None:
        """Wait until the journal is on the disk."""
        with _writing(self._path), self._path.open("ab") as file:
            os.fsync(file.fileno())


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot save the study: {error.strerror}", source=str(path)) from None


@contextmanager
def journal(folder: Path, layout: Layout) -> Iterator[Store]:
    """The study in the journal of a folder that this process has locked."""
    path = folder / JOURNAL_FILE
    with _writing(path):
        backend = _Journal(path)
        try:
            store = Store(optuna.storages.JournalStorage(backend), layout)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError):
            raise InputError(
                "this is not a valid Optuna journal; restore it, or choose another folder", source=str(path)
            ) from None
    yield store
    backend.sync()


@contextmanager
def database(address: str, layout: Layout) -> Iterator[Store]:
    """The study in a PostgreSQL database, locked against other searches."""
    shown = without_passwords(address)
    url = _postgres_url(address)
    keys: dict[str, Any] = {"connect_args": {"connect_timeout": CONNECT_SECONDS, "tcp_user_timeout": 20_000}}
    guard = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool, isolation_level="AUTOCOMMIT", **keys)
    storage = None
    try:
        with guard.connect() as connection:  # its locks end with the connection, however that ends
            _lock(connection, _study_key(layout.name, layout.identity), layout.name, shown)
            has_tables = _has_optuna_tables(connection, shown)
            try:
                storage = optuna.storages.RDBStorage(
                    url.render_as_string(hide_password=False), engine_kwargs=keys, skip_table_creation=has_tables
                )
            except RuntimeError:
                raise InputError(
                    f"this database was set up by another version of Optuna (yours is {optuna.__version__}). Run "
                    "`optuna storage upgrade` on it if that version was older, or upgrade Optuna if it was newer",
                    source=shown,
                ) from None
            name = _stored_name(storage, layout)
            _lock(connection, name, name, shown)  # the lock that version 0.1 takes
            yield Store(storage, replace(layout, name=name))
    except (sqlalchemy.exc.SQLAlchemyError, optuna.exceptions.StorageInternalError) as error:
        cause = str(getattr(error, "orig", None) or getattr(error.__cause__, "orig", "") or "it failed").splitlines()[0]
        for password in filter(None, (url.password, *url.normalized_query.get("password", ()))):
            cause = cause.replace(password, "***")
        raise InputError(
            f"cannot use this database ({cause}); any trials that it has stored are kept", source=shown
        ) from None
    finally:
        if storage is not None:
            storage.remove_session()
            storage.engine.dispose()


def _postgres_url(address: str) -> sqlalchemy.URL:
    """The user's address, checked, with the driver that the extra installs."""
    try:
        url = sqlalchemy.make_url(address)
    except (sqlalchemy.exc.ArgumentError, ValueError):
        url = None
    if url is None or url.get_backend_name() not in ("postgresql", "postgres"):
        raise InputError("must look like postgresql://user:password@host:5432/database", "storage")
    if address.count("@") > 1:  # part of the password would be taken for the host
        raise InputError("write an @ in a name or a password as %40", "storage")
    import_extra("psycopg", "postgres", "PostgreSQL storage")
    return url.set(drivername="postgresql+psycopg")


def _lock(connection: sqlalchemy.Connection, key: str, name: str, shown: str) -> None:
    if not connection.scalar(sqlalchemy.text("select pg_try_advisory_lock(hashtext(:key))"), {"key": key}):
        raise InputError(f'another search is at work on the study "{name}"', source=shown)


def _has_optuna_tables(connection: sqlalchemy.Connection, shown: str) -> bool:
    """Whether Optuna has set this database up. It is refused if other tables have the names that Optuna needs."""
    tables = set(sqlalchemy.inspect(connection).get_table_names())
    in_the_way = set() if "version_info" in tables else tables & {"alembic_version", "studies", "trials"}
    if "alembic_version" in tables:
        revisions = connection.scalars(sqlalchemy.text("select version_num from alembic_version"))
        if not all(_OPTUNA_REVISION.fullmatch(str(revision)) for revision in revisions):
            in_the_way.add("alembic_version")
    if "version_info" in tables and "studies" not in tables:
        in_the_way.add("version_info")
    if in_the_way:
        raise InputError(
            f"this database has another program's tables ({', '.join(sorted(in_the_way))}), whose names Optuna needs; "
            "make a new database for the studies",
            source=shown,
        )
    return "version_info" in tables


def _stored_name(storage: optuna.storages.BaseStorage, layout: Layout) -> str:
    """The study's name in the database, even if it was stored under another spelling of the URL; or a new name."""
    key = _study_key(layout.name, layout.identity)
    names = [
        study.study_name
        for study in storage.get_all_studies()
        if isinstance(identity := study.user_attrs.get("policyopt"), dict)
        and _study_key(study.study_name, identity) == key
    ]
    return names[0] if names and layout.name not in names else layout.name


def _study_key(name: str, identity: Identity) -> str:
    """What tells a database's studies apart: the problem's name, and the identity without the database's own URL."""
    problem = name.rpartition("-")[0]
    return json_text([problem, sorted(item for item in identity.items() if item[0] != STORAGE)])


@contextmanager
def quiet_optuna() -> Iterator[None]:
    """Silence Optuna's log within this block."""
    before = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.CRITICAL)
    try:
        yield
    finally:
        optuna.logging.set_verbosity(before)
