"""What each command does. Results go to stdout, and progress to stderr."""

import shlex
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from skewfield import studies
from skewfield.cli import inputs, mapping, outputs
from skewfield.errors import InputError, whole_number
from skewfield.inference.methods import check_method, fit_quietly, resolve_seed
from skewfield.models.joint_model import JointModel, model_of
from skewfield.models.spatial_model import SpatialModel
from skewfield.report import answer, html, plots, words
from skewfield.report.folder import Folder
from skewfield.report.style import as_png
from skewfield.results.check.residuals import has_residuals
from skewfield.results.fit import Fit, record_of, stack_of
from skewfield.results.fitted import margins_of, write_draws
from skewfield.results.outcome import Interrupted
from skewfield.results.predict.curves import columns_with_effects
from skewfield.results.score.scores import best_scale
from skewfield.results.several.fit import JointFit
from skewfield.studies.figures import figures as study_figures
from skewfield.studies.figures import is_calibration
from skewfield.studies.ledger import holds_a_study
from skewfield.wording import in_ascii
from skewfield.workflow.choice.candidates import Candidates
from skewfield.workflow.choice.contest import Contest
from skewfield.workflow.choice.result import Choice
from skewfield.workflow.loading import load
from skewfield.workflow.sampler_comparison import fit_each, tabulate
from skewfield.workflow.sampler_table import verdict_of

_RANKING = ["weight", "elpd", "elpd_diff", "dse", "rmse", "crps", "coverage", "parameters", "note"]


def fit(arguments: Namespace) -> None:
    """Fit one model, of one response or of several; or with --auto choose among some."""
    if arguments.ranges and not arguments.more:
        raise InputError("--ranges goes with several formulas. For one, add field(1) to it.")
    settings = (inputs.joint_arguments if arguments.more else inputs.model_arguments)(arguments)
    options = inputs.method_options(arguments)
    method = arguments.method
    progress = not arguments.quiet
    if arguments.auto:
        candidates = Candidates(settings, method, options)
        model: Any = candidates.first
    else:
        model = (JointModel if arguments.more else SpatialModel)(**settings)
        check_method(model, method, options)
    wanted = mapping.map_of(model, arguments)
    with _folder(arguments, model, ["fit.nc", *["choice.csv"] * arguments.auto]) as folder:
        if arguments.auto:
            _announce(arguments, f"Choosing among {len(candidates.models)} candidates")
            result: Any = Contest(candidates, wanted.grid, arguments.seed, progress).run()
        else:
            print(model, end="\n\n")
            _announce(arguments, f"Fitting by {method}")
            with _draws_kept(folder.claim("fit.nc")):
                seed = arguments.seed
                result = fit_quietly(model, method, seed=seed, progress=progress, **options)
        _save(result, folder.claim("fit.nc"))
        if isinstance(result, Choice):
            folder.table("choice.csv", result.table.rename_axis("candidate").reset_index())
            print(result, result.model, "", sep="\n\n", end="")
        folder.table("summary.csv", result.summary().rename_axis("parameter").reset_index())
        _show(result.summary())
        _finish({result.method: result}, None, wanted, folder, arguments)
    outputs.say_where(arguments)


def compare(arguments: Namespace) -> None:
    """Fit several samplers."""
    model = SpatialModel(**inputs.model_arguments(arguments))
    options = inputs.method_options(arguments)
    wanted = mapping.map_of(model, arguments)
    saved = {name: f"fit-{name}.nc" for name in arguments.methods}
    run = partial(fit_each, model, arguments.methods, progress=not arguments.quiet, **options)
    running = run(seed=(seed := resolve_seed(arguments.seed)))
    further_seeds = range(seed + 1, seed + whole_number(arguments.repeats, "--repeats"))
    with _folder(arguments, model, ["comparison.csv", *saved.values()]) as folder:
        print(model, end="\n\n")
        _announce(arguments, f"Fitting by {', '.join(arguments.methods)}")
        fits = {}
        for name, file in saved.items():
            with _draws_kept(folder.claim(file)):
                _, result = next(running)
            fits[name] = result
            seconds = result.info["seconds"]
            _announce(arguments, f"{name} took {seconds:.1f} s. Saving and scoring it")
            _save(result, folder.claim(file))
        comparison = tabulate(fits, not arguments.quiet, (dict(run(seed=k)) for k in further_seeds))
        folder.table("summary.csv", comparison.estimates.reset_index())
        folder.table("comparison.csv", comparison.table.reset_index())
        _show(comparison.estimates)
        _show(comparison.table)
        print(comparison.verdict, end="\n\n")
        _finish(fits, comparison.table, wanted, folder, arguments)
    outputs.say_where(arguments)


def predict(arguments: Namespace) -> None:
    """Predict from a saved fit."""
    result = load(arguments.fit)
    wanted = _map_of_fit(result, arguments)
    with outputs.results_folder(arguments, outputs.of_the_map(arguments), outputs.MAP) as folder:
        if not result.converged:
            print(f"warning: {words.verdict(result)}", file=sys.stderr)
        _announce(arguments, f"Predicting {len(wanted.grid):,} rows")
        wanted.write(result, folder)
        if len(wanted.regions):
            _show(wanted.regions)
    outputs.say_where(arguments)


def report(arguments: Namespace) -> None:
    """Report on a saved fit, such as one made in Python."""
    report_on(load(arguments.fit), arguments)


def report_on(result: Fit | JointFit, arguments: Namespace) -> None:
    """Write the map and the report of any fit."""
    wanted = _map_of_fit(result, arguments)
    with _folder(arguments, result.model, []) as folder:
        folder.table("summary.csv", result.summary().rename_axis("parameter").reset_index())
        _finish({result.method: result}, None, wanted, folder, arguments)
    outputs.say_where(arguments)


def study(arguments: Namespace) -> None:
    """Run or resume a study, and write its tables and figures."""
    _announce(arguments, f"Running {arguments.name}, saving to {arguments.out}")
    options = {
        k: getattr(arguments, k)
        for k in ("replicates", "seed", "workers", "scheduler", "overwrite")
    }
    # A study's own tables are made again from its replicates whenever it is resumed.
    arguments.overwrite |= holds_a_study(arguments.out)
    with outputs.results_folder(arguments, outputs.STUDY) as folder:
        result = studies.run(arguments.name, arguments.out, progress=not arguments.quiet, **options)
        folder.table("replicates.csv", result.rows)
        folder.table("table.csv", result.table.reset_index())
        print(result, end="\n\n")
        if is_calibration(result):
            print(result.calibration.to_string(), end="\n\n")
        for name, figure in study_figures(result).items():
            folder.figure(name, figure)
    print(f"Wrote {arguments.out / 'table.csv'}, with the replicates and figures beside it.")


def _map_of_fit(result: Fit | JointFit, arguments: Namespace) -> mapping.Map:
    usual_target = stack_of(result).usual_target if isinstance(result, Fit) else ""
    return mapping.map_of(result.model, arguments, usual_target)


def _folder(
    arguments: Namespace, model: SpatialModel | JointModel, fits: list[str]
) -> AbstractContextManager[Folder]:
    """Return the folder of a command that writes a map, a report and these files of its fits."""
    source = model_of(model)
    writes = [*fits, *outputs.REPORT, *outputs.of_the_map(arguments)]
    writes += (
        outputs.JOINT_TABLES
        if isinstance(model, JointModel)
        else ["censored.csv"] * source.has_limits
    )
    writes += ["effects.csv"] if source.effect_count else []
    return outputs.results_folder(arguments, writes, [*outputs.MAP, *outputs.TABLES_OF_PARTS])


@contextmanager
def _draws_kept(path: Path) -> Iterator[None]:
    """Save the draws of a sampler that is interrupted."""
    try:
        yield
    except Interrupted as stopped:
        write_draws(stopped.result, path)
        print(f"The draws so far are in {path}. See 'skewfield report'.", file=sys.stderr)
        raise


def _save(result: Fit | JointFit, path: Path) -> None:
    """Save at once, before the slower groups that `Fit.save` adds, so that Ctrl-C loses no fit."""
    if result.plan.is_bayesian:
        write_draws(result, path)
    result.save(path)


def _write_tables(result: Any, folder: Folder) -> None:
    """Write the tables that only some kinds of model have."""
    model = model_of(result.model)
    if isinstance(result, JointFit):
        folder.table("correlations.csv", result.correlations().reset_index())
        folder.table("scores.csv", result.loo().reset_index())
    elif model.has_limits and len(hidden := result.censored()):
        folder.table("censored.csv", hidden.rename_axis("row").reset_index())
    if model.effect_count:
        folder.table("effects.csv", result.effects().reset_index())


def _responses_of(result: Any, folder: Folder, progress: bool) -> list[html.ResponseSection]:
    """Score and plot each response. One response's plots are files too."""
    if isinstance(result, JointFit):
        sections = []
        for (name, model), margin in zip(
            result.model.marginals.items(), margins_of(result), strict=True
        ):
            scores = result.left_out[name, "row"]
            images = {"sites": as_png(plots.sites(model)), "pit": as_png(plots.pit(scores))}
            sections.append(html.ResponseSection(margin, scores, images))
        return sections
    record = record_of(result)
    scale = best_scale(record.model)
    scores = (
        result.scores if isinstance(result, Choice) else result.loo(scale=scale, progress=progress)
    )
    figures = {"sites": plots.sites(result.model)} if result.model.coords else {}
    figures["pit"] = plots.pit(scores)
    if len(record.model.terms.effects) and columns_with_effects(record.model):
        figures["curves"] = plots.effects(result)
    if has_residuals(record):
        figures["residuals"] = plots.residuals(result)
    images = {name: folder.figure(name, figure) for name, figure in figures.items()}
    return [html.ResponseSection(record, scores, images)]


def _finish(
    fits: dict[str, Any],
    samplers: pd.DataFrame | None,
    wanted: mapping.Map,
    folder: Folder,
    arguments: Namespace,
) -> None:
    """Give the verdicts, then make the map, the plots and the report."""
    for each in fits.values():
        print(words.verdict(each), *(f"  - {finding}" for finding in each.check()), sep="\n")
    first = next(iter(fits.values()))
    _write_tables(first, folder)
    _announce(arguments, "Mapping, cross-validating and writing the report")
    images = wanted.write(first, folder)
    if len(wanted.regions):
        _show(wanted.regions)
    responses = _responses_of(first, folder, not arguments.quiet)
    figures = {"variogram": plots.variogram(first)} if model_of(first.model).has_field else {}
    is_directed = first.model.anisotropic or "anisotropic=True" in str(first.check())
    if is_directed and isinstance(first, Fit):
        figures["directions"] = plots.directions(first)
    kinds = {each.plan.kind for each in fits.values() if model_of(each.model).parameters.free.size}
    if kinds & {"mcmc", "approximate"}:
        figures["densities"] = plots.densities(fits)
    if "mcmc" in kinds:
        figures["traces"] = plots.traces(fits)
    images |= {name: folder.figure(name, figure) for name, figure in figures.items()}
    chosen = first if isinstance(first, Choice) else None
    seed = ["--seed", str(first.info["seed"])] if vars(arguments).get("seed", 0) is None else []
    command = vars(arguments).get("call") or shlex.join(["skewfield", *arguments.words, *seed])
    opening = [answer.next_step(first, wanted.advised, wanted.threshold)]
    if first.converged:  # A failed fit's scores would mislead, so it gets the warning alone.
        quality = [
            sentence
            for margin, scores, _ in responses
            for sentence in (
                answer.typical_error(margin, scores),
                answer.trust_in_intervals(scores),
            )
        ]
        opening = [wanted.area_above, *quality, *opening]
    if samplers is not None:
        opening.insert(0, verdict_of(samplers))
    page = html.render(
        fits,
        responses,
        images,
        samplers=samplers,
        answer=[*filter(None, opening)],
        explorer=wanted.explorer,
        map_caption=wanted.caption,
        regions=wanted.regions,
        threshold=arguments.threshold,
        command=command,
        notes=[*arguments.notes, *wanted.notes(first)],
        choice=(chosen.in_words(), chosen.table[_RANKING].dropna()) if chosen else None,
    )
    folder.write("report.html", page.encode())


def _announce(arguments: Namespace, step: str) -> None:
    if not arguments.quiet:
        print(f"{step}...", file=sys.stderr, flush=True)


def _show(table: pd.DataFrame) -> None:
    print(table.to_string(float_format=lambda x: in_ascii(html.number(x)), na_rep=""), end="\n\n")
    if "approximation" in table.attrs:
        print(table.attrs["approximation"], end="\n\n")
