"""The commands and environments of the deploy files, made to run on 127.0.0.1."""

import re
import shlex
from dataclasses import dataclass
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"


@dataclass(frozen=True)
class Container:
    command: list[str]
    environment: dict[str, str]
    health_check: list[str] | None = None

    def replaced(self, replacements):
        pattern = re.compile("|".join(map(re.escape, replacements)))

        def swap(text):
            return pattern.sub(lambda match: str(replacements[match[0]]), text)

        environment = {name: swap(value) for name, value in self.environment.items()}
        health_check = self.health_check and list(map(swap, self.health_check))
        return Container(list(map(swap, self.command)), environment, health_check)


def load(name):
    return yaml.safe_load((DEPLOY / name).read_text())


def dockerfile():
    """Its instructions in order, each with its argument."""
    lines = (DEPLOY / "Dockerfile").read_text().replace("\\\n", " ").splitlines()
    return [tuple(line.split(maxsplit=1)) for line in lines if line and not line.startswith("#")]


def image_environment():
    settings = [setting for name, text in dockerfile() if name == "ENV" for setting in shlex.split(text)]
    return dict(setting.split("=") for setting in settings)


def compose(role, overlay=None):
    service = load("compose.yaml")["services"][role]
    command = service.get("entrypoint", []) + service.get("command", [])
    environment = image_environment() | service["environment"]
    if overlay:
        environment |= load(overlay)["services"][role]["environment"]
    defaults = [re.sub(r"\$\{\w+:-(.*?)\}", r"\1", word) for word in command]
    # The name of the service stands for its host, except as the word after `dask`.
    command = [*defaults[:2], *("127.0.0.1" if word == "scheduler" else word for word in defaults[2:])]
    health_check = service["healthcheck"]["test"][1:] if "healthcheck" in service else None
    return Container(command, environment, health_check).replaced({"scheduler:": "127.0.0.1:", "eth0": "lo"})


def kubernetes(role):
    job = load("kubernetes/job.yaml")["spec"]
    (container,) = (job["job"] if role == "client" else job["cluster"]["spec"][role])["spec"]["containers"]
    environment = {setting["name"]: setting.get("value", "127.0.0.1") for setting in container["env"]}
    environment |= {"DASK_SCHEDULER_ADDRESS": "tcp://127.0.0.1:8786", "DASK_WORKER_NAME": "worker-8788"}
    variables = {f"$({name})": value for name, value in environment.items()}
    command = container.get("command", []) + container["args"]
    return Container(command, image_environment() | environment).replaced(variables)


def plain_host(role):
    if role == "client":
        return Container(["dkmeans"], {})
    command = [str(DEPLOY / "host.sh"), role, "127.0.0.1:8786"]
    flags = ["--dashboard-address=127.0.0.1:8787"] if role == "scheduler" else ["--nthreads=2"]
    return Container(command + flags, {"DKMEANS_TLS": "/tls"})
