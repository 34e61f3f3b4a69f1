"""Who may call a worker, and how a worker or a requestor refuses to start."""

import subprocess

import grpc
import pytest

from answers import tuples
from heat import heat, levels, random_edges, table
from serving import TIMEOUT, Server
from workers import Process

TOKEN = {"REX_CLUSTER_TOKEN": "sesame"}
EDGES = random_edges()

FLIGHT_CALLS = """Handshake ListFlights GetFlightInfo PollFlightInfo GetSchema DoGet DoPut
                  DoExchange DoAction ListActions"""
ROUTES = [f"/arrow.flight.protocol.FlightService/{name}" for name in FLIGHT_CALLS.split()] + [
    f"/worker.WorkerService/{name}"
    for name in ("CoordinatorChannel", "ExecuteTask", "GetWorkerInfo")
]


def answers(worker, headers: dict, certificate=None) -> set[tuple]:
    """The statuses with which its routes answer an empty message."""
    direct = [("grpc.enable_http_proxy", 0)]
    if certificate:
        trust = grpc.ssl_channel_credentials(certificate.read_bytes())
        channel = grpc.secure_channel(worker.address, trust, direct)
    else:
        channel = grpc.insecure_channel(worker.address, direct)

    def status(route: str) -> tuple:
        call = channel.unary_stream(route)(b"", TIMEOUT, list(headers.items()))
        return call.code(), call.details()

    with channel:
        return set(map(status, ROUTES))


def make_certificate(folder, name: str, host: str = "IP:127.0.0.1") -> tuple:
    """An authority's certificate, and the options of a worker that it vouches for."""
    authority, key = folder / f"{name}-ca.pem", folder / f"{name}-ca.key"
    own, own_key = folder / f"{name}.pem", folder / f"{name}.key"
    make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1"
    names = ["-addext", f"subjectAltName={host}", "-addext", "basicConstraints=CA:FALSE"]
    for arguments in (
        ["-subj", "/CN=authority", "-keyout", key, "-out", authority],
        [
            "-subj",
            "/CN=rex",
            "-keyout",
            own_key,
            "-out",
            own,
            "-CA",
            authority,
            "-CAkey",
            key,
            *names,
        ],
    ):
        subprocess.run([*make.split(), *arguments], check=True, capture_output=True)
    return authority, ["--tls-cert", own, "--tls-key", own_key]


def test_a_token_and_tls_carry_loops_and_stored_tables(start_cluster, tmp_path):
    authority, tls = make_certificate(tmp_path, "own")
    (tmp_path / "token").write_text("sesame\n")
    cluster = start_cluster(2, *tls, environment=TOKEN)
    cluster.add(*tls, "--cluster-token-file", tmp_path / "token")
    assert all(worker.uri.startswith("grpc+tls://") for worker in cluster.workers)
    arguments = [table(tmp_path / "edges.csv", EDGES), "--cluster-ca", authority]
    job = cluster.start(*arguments, "-c", heat(2), environment=TOKEN)
    assert (tuples(job.rows()), job.errors) == (levels(EDGES, 2), "")
    stored = "CREATE TABLE t PARTITIONED BY (dst) AS FROM edges; FROM t"
    rows = cluster.rows(*arguments, "--cluster-token-file", tmp_path / "token", "-c", stored)
    assert tuples(rows) == sorted(EDGES)


def test_every_route_needs_the_token_and_tls(start_cluster, tmp_path):
    authority, tls = make_certificate(tmp_path, "own")
    (worker,) = start_cluster(1, *tls, environment=TOKEN).workers

    def codes(token: str | None, certificate=authority) -> set:
        headers = {"authorization": f"Bearer {token}"} if token else {}
        return {code for code, _ in answers(worker, headers, certificate)}

    assert codes(None) == codes("sesam") == codes("sesame2") == {grpc.StatusCode.UNAUTHENTICATED}
    assert codes("sesame", certificate=None) == {grpc.StatusCode.UNAVAILABLE}
    # With both, a call gets as far as the check of its version.
    assert codes("sesame") == {grpc.StatusCode.FAILED_PRECONDITION}


def test_every_route_refuses_another_version_by_name(cluster):
    ((code, message),) = answers(cluster.workers[0], {"rex-version": "0.0.0+0"})
    assert code == grpc.StatusCode.FAILED_PRECONDITION
    assert "the requestor is 0.0.0+0" in message
    ((_, message),) = answers(cluster.workers[0], {})
    assert "clients connect to rex serve" in message


def test_a_requestor_is_told_which_worker_refuses_its_token(start_cluster):
    cluster = start_cluster(1)
    locked = cluster.add(environment=TOKEN)
    for environment in ({}, {"REX_CLUSTER_TOKEN": "guess"}):
        message = cluster.failure("-c", "SELECT 1", environment=environment)
        assert f"worker {locked.address} refuses: its token is missing or wrong" in message


def test_a_worker_that_lacks_its_peers_token_is_named(start_cluster, tmp_path):
    cluster = start_cluster(2, environment=TOKEN)
    cluster.add()
    edges = table(tmp_path / "edges.csv", EDGES)
    job = cluster.start(edges, "-c", heat(2), environment=TOKEN)
    assert tuples(job.rows()) == levels(EDGES, 2)
    assert f"Lost a worker: {cluster.addresses[2]}" in job.errors
    assert "token" in job.errors


def test_a_requestor_checks_certificates(start_cluster, tmp_path):
    authority, tls = make_certificate(tmp_path, "own")
    other, elsewhere = make_certificate(tmp_path, "other", host="DNS:elsewhere.invalid")
    cluster, misnamed = start_cluster(1, *tls), start_cluster(1, *elsewhere)
    assert "certificate" in cluster.failure("--cluster-ca", other, "-c", "SELECT 1")
    assert "certificate" in misnamed.failure("--cluster-ca", other, "-c", "SELECT 1")
    assert "--cluster-ca" in cluster.failure("-c", "SELECT 1")
    assert "TLS" in start_cluster(1).failure("--cluster-ca", authority, "-c", "SELECT 1")


@pytest.mark.parametrize(
    ("arguments", "environment", "status", "message"),
    [
        # It is refused before anything is bound.
        ("worker --listen 0.0.0.0:0", {}, 2, "--allow-unauthenticated"),
        ("worker --listen [::]:0", {}, 2, "--allow-unauthenticated"),
        ("worker --listen 50061", {}, 2, "HOST:PORT"),
        ("{worker}", {"REX_CLUSTER_TOKEN": ""}, 2, "REX_CLUSTER_TOKEN is empty"),
        ("{worker}", {"REX_CLUSTER_TOKEN": "a b"}, 2, "ASCII without spaces"),
        ("{worker} --cluster-token-file absent", {}, 2, "cannot read absent"),
        ("{worker} --allow-read absent", {}, 1, "cannot use absent"),
        ("{worker} --tls-cert junk --tls-key junk", {}, 1, "TLS certificate"),
        ("{worker} --data junk", {}, 1, "cannot use junk"),
        ("{worker} --allow-python", {}, 2, "Python package"),
        ("--workers nameless -c SELECT", {}, 2, "HOST:PORT"),
        ("--workers grpc://{address} -c SELECT", {}, 2, "HOST:PORT"),
        ("--workers {address} --cluster-ca absent -c SELECT", {}, 2, "cannot read absent"),
        ("--workers {address} --cluster-ca junk -c SELECT", {}, 2, "CA certificate"),
        ("--workers {address},{address} -c SELECT", {}, 1, "are the same worker"),
        ("worker --listen {address}", {}, 1, "cannot listen on"),
    ],
)
def test_an_unsafe_or_broken_start_is_refused(
    cluster, tmp_path, arguments, environment, status, message
):
    (tmp_path / "junk").write_text("junk")
    filled = arguments.format(worker="worker --listen 127.0.0.1:0", address=cluster.addresses[0])
    process = Process(*filled.split(), environment=environment, cwd=tmp_path)
    try:
        process.wait_for(message)
        assert process.wait() == status
    finally:
        process.kill()


def test_a_worker_that_is_down_is_named(start_cluster, tmp_path):
    cluster, edges = start_cluster(2), table(tmp_path / "edges.csv", EDGES)
    cluster.workers[0].kill()
    job = cluster.start(edges, "-c", heat(2))
    assert tuples(job.rows()) == levels(EDGES, 2)
    assert f"Going on without a worker: cannot reach {cluster.addresses[0]}" in job.errors
    cluster.workers[1].kill()
    message = cluster.failure("-c", "SELECT 1")
    assert all(f"cannot reach {address}" in message for address in cluster.addresses)


def test_a_server_is_not_taken_for_a_worker(alone):
    server = Server()
    try:
        address = f"127.0.0.1:{server.port}"
        assert f"{address} is not a REX worker" in alone.failure(
            "--workers", address, "-c", "SELECT 1"
        )
    finally:
        server.stop()
