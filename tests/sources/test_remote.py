"""Remote files, with a folder standing in for the bucket. No client of a real service is made."""

import io
import os
import zipfile
from types import SimpleNamespace

import pytest
from msd_files import tarred
from pyarrow import fs

from midimatch_spark.errors import MidimatchError
from midimatch_spark.sources import items, remote, remote_listing
from midimatch_spark.sources.items import items_of
from midimatch_spark.sources.remote import Connection, connection_to

BUCKET = Connection("s3", "b")
CONNECTIONS = {"s3a://b": BUCKET}


@pytest.fixture
def bucket(tmp_path, monkeypatch):
    """`requests` has the size of each read, and `failures` the errors that the next reads raise."""
    system = fs.SubTreeFileSystem(str(tmp_path), fs.LocalFileSystem())
    bucket = SimpleNamespace(requests=[], failures=[])

    def open_input_file(path):
        file = system.open_input_file(path)

        def read_at(count, position):
            if bucket.failures:
                raise bucket.failures.pop()
            bucket.requests.append(count)
            return file.read_at(count, position)

        return SimpleNamespace(size=file.size, read_at=read_at)

    def put(name, data=b"MThd"):
        (tmp_path / "b" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "b" / name).write_bytes(data)

    client = SimpleNamespace(get_file_info=system.get_file_info, open_input_file=open_input_file)
    monkeypatch.setattr(remote, "_client", lambda connection: client)
    monkeypatch.setattr(remote, "_PAUSES_S", (0, 0))
    bucket.put = put
    return bucket


def listed(pattern):
    tasks = remote_listing.plan_walks(f"s3a://b/{pattern}".rstrip("/"), BUCKET)
    return sorted(found.file[8:] for task in tasks for found in remote_listing.walk(task, BUCKET))


def test_a_listing_takes_any_name_follows_globs_and_leaves_out_a_store(bucket):
    names = ["[1].mid", "_a: [b].mid", "a/2.mid", "a/b/3.kar", "c/4.mid"]
    for name in [*names, "c/store/_work/hasher.safetensors", "c/store/midis/part-0"]:
        bucket.put(name)
    assert listed("") == names
    assert listed("[1].mid") == ["[1].mid"]
    assert listed("*.mid") == names[:2]
    assert listed("**/[23].*") == listed("a") == listed("[^c]") == names[2:4]
    assert listed("{a,c}/*.mid") == ["a/2.mid", "c/4.mid"]
    assert listed("missing") == listed("missing/*") == []


def zipped(members):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


@pytest.mark.parametrize(("name", "pack"), [("a.tar.gz", tarred), ("a.zip", zipped)])
def test_an_archive_is_read_about_once_in_few_requests(bucket, name, pack):
    members = {f"{n}.mid": os.urandom(20_000) for n in range(300)}
    bucket.put(name, data := pack(members))
    found = items_of("midi", f"s3a://b/{name}", connections=CONNECTIONS)
    assert {item.path.partition("!/")[2]: item.source for item in found} == members
    assert sum(bucket.requests) < 1.05 * len(data)
    assert len(bucket.requests) < 12


def test_a_large_recording_waits_in_a_temporary_file_until_the_next_item(bucket, monkeypatch):
    monkeypatch.setattr(items, "_HELD_BYTES", 1000)
    bucket.put("a.tar.gz", tarred({"large.wav": (large := os.urandom(3 << 20)), "small.wav": b"RIFF"}))
    found = items_of("audio", "s3a://b/a.tar.gz", connections=CONNECTIONS)
    with open(temporary := next(found).source, "rb") as file:
        assert file.read() == large
    assert next(found).source == b"RIFF"
    assert not os.path.exists(temporary)


def test_a_file_that_is_gone_is_a_reject_but_a_failing_network_stops_the_run(bucket):
    def read(name):
        return list(items_of("midi", f"s3a://b/{name}", connections=CONNECTIONS))

    assert [item.reason for item in read("gone.mid")] == ["the file is gone"]
    bucket.put("a.tar.gz", tarred({"1.mid": b"MThd"}))
    bucket.failures += [OSError("connection reset")] * 2
    assert [item.source for item in read("a.tar.gz")] == [b"MThd"]
    bucket.failures += [OSError("connection reset")] * 3
    with pytest.raises(MidimatchError, match=r"a\.tar\.gz: connection reset"):
        read("a.tar.gz")


@pytest.mark.parametrize(
    ("origin", "properties", "options"),
    [
        ("s3://b", {}, {}),
        (
            "s3a://b",
            {"fs.s3a.endpoint": "other.invalid", "fs.s3a.bucket.b.endpoint": "127.0.0.1:9000"}
            | {"fs.s3a.connection.ssl.enabled": "false", "fs.s3a.access.key": "key", "fs.s3a.secret.key": "hush"},
            {"endpoint_override": "127.0.0.1:9000", "scheme": "http", "region": "us-east-1"}
            | {"force_virtual_addressing": False, "access_key": "key", "secret_key": "hush"},
        ),
        (
            "s3a://b",
            {"fs.s3a.endpoint": "s3.eu-west-2.invalid", "fs.s3a.aws.credentials.provider": "x.AnonymousAWSCredentials"},
            {"endpoint_override": "s3.eu-west-2.invalid", "scheme": "https", "region": "eu-west-2"}
            | {"force_virtual_addressing": True, "anonymous": True},
        ),
        ("gs://b", {"fs.gs.auth.service.account.json.keyfile": "/key.json"}, {"key_file": "/key.json"}),
        (
            "abfss://b@me.invalid",
            {"fs.azure.account.key.me.invalid": "hush"},
            {"account_name": "me", "account_key": "hush"}
            | {"blob_storage_authority": ".invalid", "dfs_storage_authority": ".invalid"},
        ),
        ("hdfs://names:8020", {}, {"host": "names", "port": 8020}),
        ("hdfs:", {}, {"host": "default", "port": 0}),
    ],
)
def test_a_connection_takes_hadoops_settings_and_shows_no_secret(origin, properties, options):
    connection = connection_to(origin, properties.get)
    assert dict(connection.options) == options
    assert "hush" not in repr(connection)


@pytest.mark.parametrize("origin", ["abfss://b@me.dfs.core.other.invalid", "wasbs://b@me.blob.core.other.invalid"])
def test_an_azure_token_goes_to_the_cloud_that_the_uri_names(monkeypatch, origin):
    monkeypatch.setattr(fs, "AzureFileSystem", dict)
    assert remote._client.__wrapped__(connection_to(origin, {"fs.azure.sas.fixed.token": "sig=hush"}.get)) == {
        "account_name": "me",
        "blob_storage_authority": ".blob.core.other.invalid",
        "dfs_storage_authority": ".dfs.core.other.invalid",
        "sas_token": "?sig=hush",
    }


def test_azure_is_left_to_hadoop_where_pyarrow_would_fall_back_on_the_public_cloud():
    client = {"fs.azure.account.oauth2.client.secret": "hush"}
    client["fs.azure.account.oauth2.client.endpoint"] = "https://login.other.invalid/tenant/oauth2/token"
    assert connection_to("abfss://b@me.dfs.core.other.invalid", client.get) is None
    assert connection_to("wasb://b@me", {"fs.azure.account.key.me": "hush"}.get) is None


def test_other_schemes_are_left_to_hadoop():
    assert connection_to("viewfs://x", {}.get) is None
