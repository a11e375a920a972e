"""pyarrow's own clients for Google's store and S3, against a small server on loopback, with dummy credentials."""

import json
import subprocess
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, unquote, urlsplit

import pytest
from pyarrow import fs

from midimatch_spark.errors import MidimatchError
from midimatch_spark.sources import remote, remote_listing
from midimatch_spark.sources.items import items_of
from midimatch_spark.sources.remote import UNFETCHED, Connection, connection_to

NAMES = ["in/1.mid", "in/a/2.mid", "in/a/b/3.mid", "in/c/4.mid"]  # no folder has a marker object
CONTENT = b"MThd" * 100


class Bucket(BaseHTTPRequestHandler):
    def do_GET(self):
        address = urlsplit(self.path)
        path, query = unquote(address.path), dict(parse_qsl(address.query))
        is_google, name = "storage/v1" in path, path[path.find("/in") + 1 :]
        below = [one for one in NAMES if one.startswith(query.get("prefix", ""))]
        failures = json.loads(Path(sys.argv[1], "failures.json").read_text())
        if path.endswith("/o"):
            shallow = [one for one in below if "/" not in one.removeprefix(query.get("prefix", ""))]
            self.answer(200, json.dumps({"items": list(map(described, shallow if "delimiter" in query else below))}))
        elif "list-type" in query:
            contents = "".join(f"<Contents><Key>{one}</Key><Size>400</Size></Contents>" for one in below)
            self.answer(200, f"<ListBucketResult><IsTruncated>false</IsTruncated>{contents}</ListBucketResult>")
        elif name not in NAMES:
            self.answer(404, "")
        elif is_google and query.get("alt") != "media":
            self.answer(200, json.dumps(described(name)))
        elif name in failures and self.command == "GET":
            status, code = failures[name]
            # pyarrow parses an error from its whole read buffer, where stale bytes would hide the code.
            self.answer(status, f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".ljust(len(CONTENT)))
        else:
            last = self.headers.get("Range", "-").partition("-")[2]
            self.answer(200, CONTENT[: int(last) + 1 if last else None].decode())

    do_HEAD = do_GET

    def answer(self, status, body):
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body.encode() if self.command == "GET" else b"")

    def log_message(self, *_):
        pass


def described(name):
    return {"bucket": "b", "name": name, "size": "400", "generation": "1", "timeCreated": "2020-01-01T00:00:00Z"}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """It has a process of its own, because pyarrow makes some requests without letting other threads run."""
    folder = tmp_path_factory.mktemp("failures")
    with subprocess.Popen([sys.executable, __file__, folder], stdout=subprocess.PIPE, text=True) as process:
        yield folder / "failures.json", process.stdout.readline().strip()
        process.kill()


@pytest.fixture
def fail(server, monkeypatch):
    """Call it with the status and the code with which some objects' content is to be refused, and their names."""
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    here = {"scheme": "http", "endpoint_override": f"127.0.0.1:{server[1]}"}
    clients = {
        "gcs": fs.GcsFileSystem(anonymous=True, **here),
        "s3": fs.S3FileSystem(access_key="dummy", secret_key="dummy", region="us-east-1", **here),
    }
    monkeypatch.setattr(remote, "_client", lambda connection: clients[connection.kind])
    monkeypatch.setattr(remote, "_PAUSES_S", (0, 0))
    server[0].write_text("{}")
    return lambda failure, *names: server[0].write_text(json.dumps(dict.fromkeys(names, failure)))


@pytest.mark.parametrize(("pattern", "names"), [("in", NAMES), ("in/*/*.mid", NAMES[1::2]), ("in/a", NAMES[1:3])])
def test_googles_folders_are_listed_though_they_have_no_markers(fail, pattern, names):
    bucket = Connection("gcs", "b")
    walks = remote_listing.plan_walks(f"gs://b/{pattern}", bucket)
    assert sorted(found.file[7:] for walk in walks for found in remote_listing.walk(walk, bucket)) == names


def read(origin, name):
    (item,) = items_of("midi", f"{origin}/{name}", connections={origin: connection_to(origin, {}.get)})
    return item


@pytest.mark.parametrize("origin", ["s3a://b", "gs://b"])
@pytest.mark.parametrize("failure", [(403, "InvalidObjectState"), (403, "AccessDenied"), (400, "KmsKeyDisabled")])
def test_one_object_that_can_never_be_read_is_a_reject(fail, origin, failure):
    fail(failure, "in/c/4.mid")
    reason = read(origin, "in/c/4.mid").reason
    assert reason.startswith(UNFETCHED)
    assert ("forbidden or archived" if failure[0] == 403 else failure[1]) in reason
    assert read(origin, "in/1.mid").source == CONTENT


@pytest.mark.parametrize("origin", ["s3a://b", "gs://b"])
def test_the_run_stops_if_no_other_object_can_be_read_either(fail, origin):
    fail((400, "ExpiredToken"), *NAMES)
    with pytest.raises(MidimatchError, match="ExpiredToken"):
        read(origin, "in/c/4.mid")


@pytest.mark.parametrize(
    "properties",
    [
        {"fs.azure.sas.fixed.token": "sig=dummy"},
        {"fs.azure.account.oauth2.client.id": "dummy", "fs.azure.account.oauth2.client.secret": "dummy"}
        | {"fs.azure.account.oauth2.client.endpoint": "https://login.invalid/tenant/oauth2/token"},
    ],
    ids=["SAS token", "OAuth client"],
)
def test_pyarrow_takes_each_kind_of_azure_credential(monkeypatch, properties):
    """Making a client contacts nothing."""
    monkeypatch.setattr(remote, "_AZURE_LOGINS", ["login.invalid"])
    assert remote._client(connection_to("abfss://b@me.invalid", properties.get)).type_name == "abfs"


if __name__ == "__main__":
    with ThreadingHTTPServer(("127.0.0.1", 0), Bucket) as bucket:
        print(bucket.server_port, flush=True)
        bucket.serve_forever()
