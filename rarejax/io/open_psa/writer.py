"""`rarejax.write`, which saves a `System` or a `Structure` as an Open-PSA file."""

import warnings

import numpy as np

from rarejax.core.arrays import is_concrete, to_host
from rarejax.core.errors import ModelError
from rarejax.core.files import PathLike, replace_text
from rarejax.io.open_psa import markup
from rarejax.io.open_psa.definitions import BASIC_EVENT
from rarejax.io.open_psa.elements import TIME_ATTRIBUTE
from rarejax.io.open_psa.writing_data import ModelData, model_data
from rarejax.io.open_psa.writing_gates import gate_definitions
from rarejax.io.sources import Stream
from rarejax.io.study import Options, Study
from rarejax.structure.structure import Structure, analysis_of
from rarejax.system.model import System, deviates_of, failed_and_working_on_host

# Derived: far above float64's rounding when the means of the deviates are worked out again.
_READ_BACK_TOLERANCE = 1e-10


def write(model: System | Structure, path: PathLike) -> None:
    """Write a fault tree, a block diagram or a small network as an Open-PSA file.

    Other tools can read the file, and so can `rarejax.read`. Parameters, formulas and deviates are
    kept. Common-cause groups appear as the events they expand to, and a network appears as gates.
    The mission time, and any names that the format forbids, go in attributes that `read` restores
    and other tools ignore.

    If an uncertain number has been changed since the model was read, the deviates no longer
    describe it. They are then left out, with a warning.

    Args:
        model: One `System`, whose lifetimes must be exponential or Weibull and may be shifted. A
            `Structure` is written with basic events that have no probabilities.
        path: The file to write. One that exists is replaced.

    Raises:
        ModelError: If the model is a stack, is traced, or has a lifetime that the format lacks.

    Examples:
        >>> import pathlib, tempfile
        >>> import rarejax as rj
        >>> pumps = rj.System(rj.parallel("pump 1", "pump 2"), rj.dist.Exponential(1e-4), time=100)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "pumps.xml")
        ...     rj.write(pumps, path)
        ...     again = rj.read(path)
        >>> print(again.structure.names, again.time)
        ('pump 1', 'pump 2') 100.0
    """
    if not _is_one_concrete_model(model):
        raise ModelError(
            f"write takes one System or Structure and then a path, not {type(model).__name__}."
        )
    text = _document(model, with_deviates=True)
    if isinstance(model, System) and _deviates_are_stale(model, text):
        warnings.warn(
            f"{path}: Uncertain numbers have been changed, so the deviates are left out.",
            stacklevel=2,
        )
        text = _document(model, with_deviates=False)
    replace_text(path, text)


def _is_one_concrete_model(model: object) -> bool:
    if isinstance(model, System):
        return is_concrete(model) and not model.stack_shape
    return isinstance(model, Structure)


def _document(model: System | Structure, with_deviates: bool) -> str:
    structure = model if isinstance(model, Structure) else model.structure
    names = [str(name) for name in structure.names]
    if len(set(names)) < len(names):
        raise ModelError("Two components have names that are the same as text. Rename one.")

    time_attribute = ""
    if isinstance(model, Structure):
        data = ModelData(parameter_definitions=[], event_bodies=[""] * len(names))
    else:
        data = model_data(to_host(model), with_deviates)
        if model.time is not None:
            time_attribute = markup.attribute(TIME_ATTRIBUTE, repr(float(model.time)))

    # Events and gates share a namespace. The events choose first, so that they keep their names.
    identifiers = markup.Identifiers()
    events = [identifiers.new(name) for name in names]
    event_definitions = [
        markup.definition(BASIC_EVENT, event, body, name=name)
        for event, body, name in zip(events, data.event_bodies, names, strict=True)
    ]
    lines = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        f"<opsa-mef>{time_attribute}",
        '  <define-fault-tree name="Model">',
        *gate_definitions(analysis_of(structure).gates, events, identifiers),
        "  </define-fault-tree>",
        "  <model-data>",
        *data.parameter_definitions,
        *event_definitions,
        "  </model-data>",
        "</opsa-mef>",
    ]
    return "\n".join(lines) + "\n"


def _deviates_are_stale(model: System, text: str) -> bool:
    """Whether `text`, which has the model's deviates, reads back as other probabilities."""
    if deviates_of(model) is None:
        return False
    with warnings.catch_warnings(action="ignore"):
        (subject,) = Study([Stream("model.xml", text.encode())], Options()).subjects()
        read_back = subject.model()
    assert isinstance(read_back, System)
    expected = _probabilities_by_name(model)
    return not all(
        np.isclose(p, expected[name], rtol=_READ_BACK_TOLERANCE, atol=0)
        for name, p in _probabilities_by_name(read_back).items()
    )


def _probabilities_by_name(model: System) -> dict[str, float]:
    probabilities = failed_and_working_on_host(model)
    assert probabilities is not None  # The model is not traced.
    failed, _ = probabilities
    return dict(zip(map(str, model.structure.names), failed, strict=True))
