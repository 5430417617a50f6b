"""Large values between the client and the workers: directly if they can be reached, else by the scheduler."""

from __future__ import annotations

import asyncio
from collections.abc import Collection, Sequence
from typing import Any

from distributed import Future

from dkmeans import dask_internals
from dkmeans.io.cluster.directory import WorkerDirectory
from dkmeans.io.cluster.results import gathered, left_to_end

_ANSWER_SECONDS = 2.0  # a firewall may drop the question, and never refuse it


class Transfers:
    """Scatters and gathers for one job. Its methods run on the client's event loop."""

    def __init__(self, directory: WorkerDirectory) -> None:
        self._client, self._directory = directory.client, directory
        self._reached: dict[str, bool] = {}

    async def send(self, values: Sequence[tuple[Any, bytes, str]]) -> list[Future[Any]]:
        """Put each value on a worker under its key. Other workers that need it fetch it from each other."""
        direct = await self._are_reached([address for _, _, address in values])

        async def send(key: Any, value: bytes, address: str) -> Future[Any]:
            futures = await self._client.scatter({key: value}, [address], direct=direct, asynchronous=True)
            return futures[key]

        # A scatter that is cancelled would leave its value on the worker, with no future to release it.
        return await left_to_end(asyncio.gather(*(send(*one) for one in values)))

    async def fetch(self, futures: Sequence[Future[Any]], large_at: Collection[str]) -> list[Any]:
        """Gather results. `large_at` are the workers that may hold them, or none if they are small."""
        direct = bool(large_at) and await self._are_reached(large_at)
        return await gathered(self._client, futures, direct)

    async def _are_reached(self, addresses: Collection[str]) -> bool:
        if self._client.direct_to_workers is not None:
            return self._client.direct_to_workers
        if all(self._reached.values()):
            await asyncio.gather(*map(self._try, set(addresses) - self._reached.keys()))
        return all(self._reached.values())

    async def _try(self, address: str) -> None:
        try:
            found = await asyncio.wait_for(
                dask_internals.worker_id_at(self._client, address), _ANSWER_SECONDS
            )
            self._reached[address] = found == self._directory.id_of(address)
        except Exception:
            self._reached[address] = False
