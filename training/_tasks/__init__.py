"""The forward models: each task's operator, its simulation, and how a file states it."""

from torchpd.training._tasks.base import Task
from torchpd.training._tasks.camera import Camera
from torchpd.training._tasks.ct import CT
from torchpd.training._tasks.deblur import Deblur
from torchpd.training._tasks.denoise import Denoise
from torchpd.training._tasks.inpaint import Inpaint
from torchpd.training._tasks.mixture import Mixture
from torchpd.training._tasks.mri import MRI
from torchpd.training._tasks.superres import SuperResolve

# Where the user's options fit several tasks, the first is taken.
TASKS: dict[str, type[Task]] = {
    task.name: task for task in (Denoise, Deblur, Inpaint, SuperResolve, MRI, CT, Camera, Mixture)
}
