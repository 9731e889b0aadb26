"""From the keywords to the tables of a config, which is checked as a run would check it."""

import tomllib
from collections import defaultdict
from pathlib import Path

from hpcguga.api import default_stages, load_mpi
from hpcguga.commands.neci import orbitals, verdicts
from hpcguga.commands.neci.draft import Draft, Table
from hpcguga.commands.neci.groups import translate_groups
from hpcguga.commands.neci.lattices import MODELS, translate_lattice
from hpcguga.commands.neci.reading import Input, Keyword
from hpcguga.errors import InputError
from hpcguga.integrals.frozen_core import freeze
from hpcguga.integrals.system import System
from hpcguga.pipeline.config import make_config
from hpcguga.states.loading import load_states, load_system

_MOST_REPLICAS = 64


def translate(path: Path, config: Path) -> tuple[str, list[str]]:
    """The text of the `config` for the input at `path`, and what its user must be told."""
    source, draft = Input(path), Draft()
    _refuse([keyword for keyword in source.left if verdicts.why_refused(keyword)])
    source.take("method")
    kind, electrons = source.needed("system"), source.needed("electrons", "nel")
    two_s, origin = _spin(source, electrons.integer(), draft)
    state: Table = {"multiplicity": (two_s + 1, origin), "electrons": (electrons.integer(), electrons)}
    system = None
    if kind.word() in MODELS:
        translate_lattice(source, kind, draft)
    elif kind.word() in ("read", "generic"):
        system = orbitals.translate_fcidump(source, kind, draft, config)
        order = orbitals.lowest_first(system, kind)
        freezing = source.take("freeze")
        frozen = orbitals.frozen_orbitals(freezing, order, draft)
        translate_groups(source, freezing, order, electrons.integer(), draft)
        state |= orbitals.state_of_fcidump(source, system, order, frozen, electrons.integer(), two_s)
    else:
        raise kind.refused("is not a system that hpcguga has. Write a FCIDUMP of real orbitals, for `system read`.")
    _translate_walk(source, draft)
    _translate_replicas(source, draft, state, is_paired=_translate_matrices(source, draft))
    _refuse([keyword for keyword in source.left if not verdicts.why_dropped(keyword)])
    draft.notes += _dropped(source.left)
    text = draft.text(f"Translated from NECI's input {path.name}. docs/neci.md compares the two codes.")
    _check(text, config, system, path)
    return text, draft.notes


def _refuse(keywords: list[Keyword]) -> None:
    if keywords:
        raise InputError(verdicts.refusal(keywords))


def _spin(source: Input, electrons: int, draft: Draft) -> tuple[int, Keyword | None]:
    """Twice the spin, and the keyword that gives it."""
    projection, paired = source.take("spin-restrict"), source.take("hphf")
    if guga := source.take("guga"):
        return guga.integer() if guga.words else 0, guga
    two_s = abs(projection.integer()) if projection and projection.words else electrons % 2
    if paired and paired.word() == "1":  # only odd spins
        two_s, projection = 2, paired
    draft.notes.append(
        f"Without `guga`, NECI finds the lowest state of multiplicity {two_s + 1} or more. "
        "hpcguga finds that of exactly this one: add a [[state]] for each higher one that may lie lower."
    )
    return two_s, projection or paired


def _translate_walk(source: Input, draft: Draft) -> None:
    if walkers := source.take("totalwalkers"):
        draft.put("run", "walkers", round(walkers.number()), walkers)
    if seed := source.take("seed"):
        draft.put("run", "seed", seed.integer(), seed)
    if minutes := source.take("time"):
        draft.put("run", "walltime", f"{round(60 * minutes.number())}s", minutes)
    if hours := source.take("popsfiletimer"):
        draft.put("checkpoint", "every", f"{round(3600 * hours.number())}s", hours)
    if listed := source.take("highlypopwrite"):
        draft.put("wave_function", "csfs", listed.integer(), listed)
    if threshold := source.take("addtoinitiator"):
        draft.put("spawning", "initiator_threshold", threshold.number(), threshold)
    if not source.take("truncinitiator"):
        draft.notes.append(
            "The input has no `truncinitiator`, but hpcguga uses the initiator rule and corrects its bias. "
            "For plain FCIQMC, give [spawning] initiator_threshold = 0."
        )


def _translate_matrices(source: Input, draft: Draft) -> bool:
    """Returns whether NECI would give each state a pair of replicas."""
    sampled, molcas = source.take("calcrdmonfly", "rdmlinspace"), source.take("print-molcas-rdms")
    if wanted := source.take("explicitallrdm", "printonerdm") or sampled or molcas:
        draft.put("rdm", "enabled", True, sampled or wanted)
    if molcas:
        draft.put("rdm", "molcas", True, molcas)
    pairing = source.take("paired-replicas", "unpaired-replicas")
    return pairing.name == "paired-replicas" if pairing else bool(sampled)


def _translate_replicas(source: Input, draft: Draft, state: Table, is_paired: bool) -> None:
    """NECI's replicas are either excited states or copies."""
    draft.states.append(state)
    orthogonal = source.take("orthogonalise-replicas", "orthogonalise-replicas-symmetric")
    if not (replicas := source.take("system-replicas")):
        return
    if not 1 <= replicas.integer() <= _MOST_REPLICAS:
        raise replicas.refused(f"must be from 1 to {_MOST_REPLICAS}. Correct the line.")
    if not orthogonal:
        draft.put("run", "replicas", max(2, replicas.integer()), replicas)  # the bias correction needs two
        return
    above = {key: entry for key, entry in state.items() if key != "guess"}
    for excitation in range(1, replicas.integer() // (2 if is_paired else 1)):
        draft.states.append(above | {"excitation": (excitation, f"{replicas}, {orthogonal}")})


def _dropped(keywords: list[Keyword]) -> list[str]:
    by_reason = defaultdict(list)
    for keyword in keywords:
        by_reason[verdicts.why_dropped(keyword)].append(keyword.name)
    return [f"Dropped {', '.join(dict.fromkeys(names))}: {reason}." for reason, names in by_reason.items()]


def _check(text: str, config: Path, system: System | None, path: Path) -> None:
    load_mpi(start=False)
    try:
        checked = make_config(tomllib.loads(text), config, default_stages())
        states = load_states(
            checked.tables["system"],
            checked.lists["state"],
            lambda options: freeze(system, options.frozen_core) if system else load_system(options, None),
        )
        for state in states.values():
            state.space()
    except (InputError, tomllib.TOMLDecodeError) as error:
        raise InputError(f"{path} would give a config that cannot run, so correct it there. {error}") from None
