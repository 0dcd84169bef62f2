"""The training loop. A step depends only on the options, its number and the state before it."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from tqdm import tqdm

from torchpd._backends.cpu.payback import expect_long_job
from torchpd._core.batch import squared
from torchpd.layers.learned import _checkpoint
from torchpd.layers.learned._base import Model
from torchpd.layers.learned.kinds._recipe import Recipe
from torchpd.training._data.examples import Batch, Examples
from torchpd.training._fit.optimiser import Optimiser
from torchpd.training._options import RunOptions
from torchpd.training._tasks.base import Simulation, Task
from torchpd.training._tasks.own import OwnOperator

LARGEST_GRADIENT = 0.05  # tuned: the norm to which a gradient is clipped


class Trainer:
    """Trains `model`, or a new one. `operator` is a user's own.

    Under `torch.distributed`, each rank takes its share of the batch one process would draw.
    """

    def __init__(
        self,
        options: RunOptions,
        data: Examples,
        device: torch.device,
        backend: str = "auto",
        model: nn.Module | None = None,
        operator: object = None,
    ) -> None:
        self.options, self.data, self.device = options, data, device
        self.task = options.forward_model() if operator is None else OwnOperator(operator)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(options.seed)
            self.model = (options.model(backend) if model is None else model).to(device)
        _checkpoint.remember(self.model, dataclasses.asdict(options))
        self.own_operator = operator
        # Any other module is the user's, and may come from another library.
        self.ours = self.model if isinstance(self.model, Model) else None
        self.settings = {} if self.ours is None else self.ours.settings
        self.kind = Recipe(self.model) if self.ours is None else self.ours._kind
        self.optimiser = Optimiser(self.kind, options.lr, options.steps, options.extended_at)
        self.losses: list[float] = []
        self.rank, self.ranks = 0, 1
        self.replica: nn.Module = self.model
        if dist.is_initialized():
            self.rank, self.ranks = dist.get_rank(), dist.get_world_size()
            if options.batch_size % self.ranks:
                raise ValueError(f"`batch_size` must be a multiple of the {self.ranks} ranks")
            # A general model's denoising steps run one stage, and leave the others unused.
            self.replica = nn.parallel.DistributedDataParallel(
                self.model, find_unused_parameters=self.kind.is_general
            )

    def loss(self, step: int) -> Tensor:
        generator = torch.Generator().manual_seed(self._seed(step))
        task = self.task.for_step(generator)
        batch = self.data.batch(self.options.batch_size * task.batch_factor, step, generator)
        y, operator, truth, noise = self._share_of(batch, task, generator)
        if self.settings.get("blind"):  # only the simulated camera gives levels like its estimates
            is_told = task.is_blind and batch.y is None
        else:
            is_told = self.kind.is_general or operator is None
        is_unknown = batch.y is not None and not self.kind.pairs_bring_noise
        level = noise if is_told and not is_unknown else None
        # Another library's model expects the operator as the user gave it.
        given = self.own_operator if self.ours is None else operator
        x = self.replica(y, given, **self.kind.keywords(step, level))
        if x.shape != truth.shape:
            raise ValueError(
                f"the measurements give images of {tuple(x.shape[1:])}, but the clean ones are "
                f"{tuple(truth.shape[1:])}"
            )
        errors = squared(x - truth) + self.kind.penalty(
            step, x, lambda depth: self.model(y, operator, noise=level, iterations=depth)
        )
        if batch.y is not None:  # the rim of a measured patch has light from beyond it
            rim = min(task.reach // 2, min(errors.shape[2:]) // 4)
            errors = errors[..., rim : -rim or None, rim : -rim or None]
        return self.kind.loss(errors.mean(tuple(range(1, errors.ndim))), noise, operator is None)

    def _share_of(self, batch: Batch, task: Task, generator: torch.Generator) -> Simulation:
        """This rank's share of `batch`, with measurements simulated if it has none."""
        truth, share = batch.truth.to(self.device), slice(self.rank, None, self.ranks)
        if batch.y is not None and batch.noise is not None:
            y, noise = batch.y[share].to(self.device), batch.noise[share].to(self.device)
            return Simulation(y, task.operator_of(y), truth[share], noise)
        low, high = self.options.noise
        noise = (low + (high - low) * torch.rand(len(truth), generator=generator)) / 255
        y, operator, truth, noise = task.simulate(truth, noise.to(self.device), generator)
        if operator is None and self.kind.trains_on_high_range:
            from torchpd.training._tasks import scenes  # torchvision loads slowly

            y, truth, noise = scenes.with_scenes(y, truth, noise, task.is_blind, generator)
        return Simulation(y[share], operator, truth[share], noise[share].to(self.device))

    def run(self, path: Path | None, every: int) -> None:
        """Train to the last step, with a checkpoint at `path` after `every` steps."""
        expect_long_job()  # so that a resumed run rounds as an uninterrupted one does
        self.optimiser.muon.in_bfloat16 = self.kind.use_bfloat16(self.options.bfloat16)
        try:
            with self._as_module() if self.ours is None else self.ours._in_training():
                self._run(path, every)
        finally:
            self.kind.use_bfloat16(False)

    @contextmanager
    def _as_module(self) -> Iterator[None]:
        """In training mode, and with the caller's random generators put back afterwards."""
        modes = {part: part.training for part in self.model.modules()}
        devices = [] if self.device.type == "cpu" else [self.device]
        try:
            with torch.random.fork_rng(devices, device_type=self.device.type):
                self.model.train()
                yield
        finally:
            for part, mode in modes.items():
                part.training = mode

    def _seed(self, step: int) -> int:
        return (self.options.seed * 1_000_003 + step) % 2**63

    def _run(self, path: Path | None, every: int) -> None:
        first, total = len(self.losses), self.options.steps
        bar = tqdm(
            range(first, total), "train", total, initial=first, disable=self.rank > 0, mininterval=1
        )
        for step in bar:
            if self.ours is None:  # it may draw numbers, as dropout does
                torch.manual_seed(~self._seed(step))
            loss = self.loss(step)
            loss.backward()
            # Gradients are averaged over the ranks, so all stop together.
            size = nn.utils.clip_grad_norm_(self.model.parameters(), LARGEST_GRADIENT)
            if not (size.isfinite() and loss.isfinite()):
                bar.close()
                kept = f"; {path} keeps the last good state" if path and path.exists() else ""
                raise ValueError(f"the loss is not finite at step {step}{kept}. Try a lower `lr`")
            if step % every == 0:
                self.save(path)  # only now is this state known to be good
            self.optimiser.step(step)
            self.losses.append(loss.item())
            bar.set_postfix_str(f"loss {fmean(self.losses[-50:]):.4g}", refresh=False)
        if not all(parameter.isfinite().all() for parameter in self.model.parameters()):
            kept = f"; {path} keeps the last good state" if path else ""
            raise ValueError(f"the last update is not finite{kept}")
        self.save(path)

    def save(self, path: Path | None) -> None:
        if self.rank == 0 and path is not None:
            progress = {
                "run": dataclasses.asdict(self.options),
                "images": self.data.names,
                "optimiser": self.optimiser.state_dict(),
                "losses": torch.tensor(self.losses, dtype=torch.float64),
            }
            _checkpoint.write(path, _checkpoint.contents(self.model, self.settings) | progress)

    def resume(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint["images"] != self.data.names:
            raise ValueError("the training images are not those that the run began with")
        self.model.load_state_dict(checkpoint["model"])
        self.optimiser.load_state_dict(checkpoint["optimiser"])
        self.losses = checkpoint["losses"].tolist()
