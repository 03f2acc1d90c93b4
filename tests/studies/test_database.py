"""A study in PostgreSQL is found however its URL is spelt, and another program's database is left alone."""

import json
from pathlib import Path

import pytest
import sqlalchemy
from examples import cap_problem
from servers import PASSWORD, postgres

import policyopt
from policyopt import InputError


@pytest.fixture(scope="module")
def server():
    pytest.importorskip("psycopg")
    with postgres() as (url, _):
        yield url


@pytest.fixture
def url(server):
    """An empty database."""
    execute(server, "drop schema public cascade", "create schema public")
    return server


def execute(url, *statements):
    """Run SQL, and return the rows of the last statement."""
    engine = sqlalchemy.create_engine(url.replace("postgresql", "postgresql+psycopg"), poolclass=sqlalchemy.NullPool)
    with engine.begin() as connection:
        results = [connection.execute(sqlalchemy.text(statement)) for statement in statements]
        return results[-1].all() if results[-1].returns_rows else None


def search(url, trials, **keys):
    problem = cap_problem({"controls.u.every": 100})
    return policyopt.search(problem, trials, storage=url, polish=False, progress=False, **keys).summary["method"]


def tables(url):
    return execute(url, "select tablename from pg_tables where schemaname = 'public' order by 1")


def test_moving_the_password_resumes_the_same_study(url, monkeypatch):
    first = search(url, 4, folder="out")
    monkeypatch.setenv("PGPASSWORD", PASSWORD)
    bare = url.replace(f":{PASSWORD}", "")
    spellings = [bare, f"{bare}?password={PASSWORD}&sslmode=disable", bare.replace("postgresql:", "postgres:")]
    for more, spelling in enumerate(spellings, start=1):
        assert search(spelling, 4 + more)["study"] == first["study"]
    assert search(bare, 1, folder="out")["trials"] == 7
    assert execute(url, "select study_name from studies") == [(first["study"],)]
    assert search(bare, 2, seed=1)["study"] != first["study"]


def test_a_folder_still_refuses_another_database(url):
    search(url, 2, folder="out")
    assert PASSWORD not in json.loads(Path("out/study.json").read_text())["identity"]["storage"]
    with pytest.raises(InputError, match=r"storage was .*/postgres.*/template1"):
        search(url.removesuffix("postgres") + "template1", 2, folder="out")


@pytest.mark.parametrize(
    "statements",
    [
        ["create table alembic_version (version_num text)", "insert into alembic_version values ('ae1027a6acf')"],
        ["create table alembic_version (version_num text)"],
        ["create table trials (patient text)"],
    ],
)
def test_another_program_s_database_is_refused_and_left_as_it_was(url, statements):
    execute(url, *statements)
    before = tables(url)
    with pytest.raises(InputError, match=r"has another program's .* make a new database"):
        search(url, 2)
    assert tables(url) == before


@pytest.mark.parametrize("revision", ["v2.6.0.a", "v99.0.0.a"])
def test_another_optuna_s_schema_is_refused_with_the_way_out(url, revision):
    search(url, 1)
    execute(url, f"update alembic_version set version_num = '{revision}'", "drop table trial_heartbeats")
    before = tables(url)
    with pytest.raises(InputError, match=r"another version of Optuna.*optuna storage upgrade"):
        search(url, 2)
    assert tables(url) == before
