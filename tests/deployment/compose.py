"""A Compose cluster of the tests' own, with its own name, image, data folder and ports."""

import contextlib
import json
import os
import shutil
import subprocess
import urllib.request
import uuid
from pathlib import Path

from tests.support import within

ROOT = Path(__file__).parents[2]
COMPOSE = ROOT / "conf/docker/compose.sh"


def docker(*arguments):
    return subprocess.run(["docker", *arguments], check=True, capture_output=True, text=True).stdout


def in_notebook(*command):
    return "exec", "-T", "notebook", "sparkmm-container", "notebook", *command


@contextlib.contextmanager
def new_cluster(folder, program, *arguments):
    """A cluster that this command starts, and that is removed afterwards. Its ``said`` is what the command printed."""
    cluster = Cluster(folder / "data")
    try:
        cluster.said = cluster.finish(cluster.start(*arguments, program=program), timeout=2400)
        yield cluster
    finally:
        cluster.remove()
        shutil.rmtree(cluster.data)


class Cluster:
    def __init__(self, data):
        self.data, self.name = data, f"sparkmm-test-{uuid.uuid4().hex[:8]}"
        shutil.copytree(Path(__file__).parent / "programs", data / "programs")
        self.environment = os.environ | {
            "COMPOSE_FILE": os.pathsep.join(["docker-compose.yml", "tests/deployment/quick-java.yml"]),
            "COMPOSE_PROJECT_NAME": self.name,
            "SPARKMM_IMAGE": "sparkmm-test",
            "SPARKMM_DATA": str(data),
            "SPARKMM_UI_PORT": "0",
            "SPARKMM_NOTEBOOK_PORT": "0",
            "SPARKMM_CONNECT_PORT": "0",
        }

    def start(self, *arguments, program=COMPOSE):
        """A command left running. Its output goes to a file, so that it never waits for a reader."""
        log = self.data.parent / f"{uuid.uuid4().hex}.log"
        with log.open("w") as output:
            streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": subprocess.STDOUT}
            process = subprocess.Popen([program, *arguments], cwd=ROOT, env=self.environment, **streams)
        process.log = log
        return process

    def finish(self, process, status=0, timeout=900):
        try:
            process.wait(timeout)
        finally:
            process.kill()
            print(process.log.read_text()[-6000:])
        assert process.returncode == status
        return process.log.read_text()

    def run(self, *arguments, status=0):
        return self.finish(self.start(*arguments), status)

    def submit(self, *arguments, name=None):
        return self.start("run", "--rm", "-T", *(["--name", name] if name else []), "submit", *arguments)

    def wait_for(self, process, condition):
        if not within(600, lambda: condition() or process.poll() is not None) or not condition():
            self.finish(process, timeout=1)
            raise AssertionError("The program ended before it reached the point that the test waits for.")

    def containers(self, service=None):
        filters = ["--filter", f"label=com.docker.compose.project={self.name}"]
        filters += ["--filter", f"label=com.docker.compose.service={service}"] if service else []
        ids = docker("ps", "--all", "--quiet", *filters).split()
        return json.loads(docker("inspect", *ids)) if ids else []

    def workers(self):
        return {container["Config"]["Hostname"] for container in self.containers("worker")}

    def address(self, service, port):
        (published,) = self.containers(service)[0]["NetworkSettings"]["Ports"][f"{port}/tcp"]
        return f"127.0.0.1:{published['HostPort']}"

    def get(self, service, port, path):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://{self.address(service, port)}{path}", timeout=30) as reply:
            return json.load(reply)

    def remove(self):
        for container in self.containers("submit"):
            docker("rm", "--force", "--volumes", container["Id"])
        self.run("down", "--volumes", "--timeout", "2")
