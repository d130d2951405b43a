"""Trains the valve classifier on simulated loops, and writes its weights into the package.

    python -m tests.benchmarks.valve_training --cache /tmp/valve-lessons

No plant record takes part. The cache keeps the described simulations, so that a run can be resumed;
empty it after a change to the simulator or to `describe`.
"""

import argparse
import pickle
from pathlib import Path

import numpy as np

from loopwright.assessment.diagnose.valve import WEIGHTS_FILE
from loopwright_models.diagnose.stiction import process_sign
from loopwright_models.diagnose.valve_classifier import KINDS, describe, log_odds, scores, telling
from loopwright_models.signals import without_spikes
from tests.benchmarks.valve_loops import draw_loop

STREAM = 14  # keeps the training seeds apart from those of tests and benchmarks
HELD_OUT = 13  # one loop in so many is kept for the report
CHUNK = 2000  # loops in a file of the cache
WIDTHS = {"view": (64, 32), "verdict": (32, len(KINDS) + 1)}
BATCH, RATE, DECAY = 128, 4e-3, 0.08
CUT = 0.3  # of the loops in a batch
JITTER = 0.35  # noise on the standardised figures, so that no fine balance between them is learnt
SOUND_WEIGHT = 2.0  # a false blame costs more than a miss


def scene_of(seed):
    if seed < 58_000:
        return "odd" if seed < 36_000 else "plain"
    if seed < 82_000:
        return ("cycling", "trimmed", "slave", "cycling", "trimmed", "plain")[seed % 6]
    return ("shifting", "trimmed", "shifting", "slave", "cycling")[seed % 5]


def lesson(seed):
    """A loop's kind, the log of its band over the output's spread, and the figures it shows."""
    loop = draw_loop((STREAM, seed), scene_of(seed))
    pv = without_spikes(loop.pv)
    pv = pv if np.ptp(pv) else loop.pv
    sign = 1.0 if seed % 4 == 0 else process_sign(loop.op, pv, loop.sp)  # it is seldom known
    seen = describe(loop.op, sign * pv, None if loop.sp is None else sign * loop.sp)
    size = 0.0 if loop.kind == "sound" else float(np.log(loop.band / loop.op.std()))
    return KINDS.index(loop.kind), size, seen.figures.astype(np.float32)


def lessons(count, cache):
    found = []
    for first in range(0, count, CHUNK):
        seeds = range(first, min(first + CHUNK, count))
        path = cache / f"{seeds.start}-{seeds.stop}.pickle"
        if not path.exists():
            path.write_bytes(pickle.dumps([lesson(seed) for seed in seeds]))
        found += pickle.loads(path.read_bytes())
    return found


class Stage:
    """Two layers, trained by AdamW."""

    def __init__(self, rng, inputs, hidden, outputs):
        shapes = (inputs + 1, hidden), (hidden + 1, outputs)
        self.layers = [rng.normal(0, s[0] ** -0.5, s).astype(np.float32) for s in shapes]
        self.moments = [np.zeros((2, *shape), np.float32) for shape in shapes]

    def forward(self, inputs):
        first, second = self.layers
        hidden = inputs @ first[:-1]
        hidden += first[-1]
        self.seen = inputs, np.maximum(hidden, 0, out=hidden)
        return hidden @ second[:-1] + second[-1]

    def backward(self, slope, rate, step):
        """Takes a step, and returns the slope of the loss at the hidden layer."""
        inner = slope @ self.layers[1][:-1].T
        inner *= self.seen[1] > 0
        for layer, moments, inputs, outer in zip(
            self.layers, self.moments, self.seen, (inner, slope), strict=True
        ):
            gradient = np.vstack([inputs.T @ outer, np.ones(len(outer), np.float32) @ outer])
            moments[0] += 0.1 * (gradient - moments[0])
            moments[1] += 0.01 * (gradient**2 - moments[1])
            size = np.sqrt(moments[1] / (1 - 0.99**step)) + 1e-8
            layer -= rate * (moments[0] / (1 - 0.9**step) / size + DECAY * layer)
        return inner


def learn(stages, rng, kinds, bands, figures, rate, step):
    """One step, which returns the cross entropy. The forward pass is that of `scores`."""
    view, verdict = stages
    # Without its coarsest views, now and then, a loop must be told by its quick moves.
    figures = [f[: rng.integers(2, 9)] if rng.random() < CUT else f for f in figures]
    sizes = np.array([len(each) for each in figures])
    starts, shares = np.cumsum(sizes) - sizes, 1 / sizes[:, None].astype(np.float32)
    jitter = JITTER * rng.standard_normal((len(figures), figures[0].shape[1]), np.float32)
    views = np.maximum(view.forward(np.vstack(figures) + np.repeat(jitter, sizes, axis=0)), 0)
    largest = np.maximum.reduceat(views, starts)
    scored = verdict.forward(np.hstack([np.add.reduceat(views, starts) * shares, largest]))
    scored, missed = scored[:, :-1], (scored[:, -1] - bands).clip(-0.3, 0.3) * (kinds > 0)
    scored -= np.logaddexp.reduce(scored, axis=1, keepdims=True)
    wanted = np.eye(len(KINDS), dtype=np.float32)[kinds]
    cost = np.where(kinds == 0, SOUND_WEIGHT, 1).astype(np.float32)[:, None] / len(kinds)

    slope = verdict.backward(cost * np.c_[np.exp(scored) - wanted, missed], rate, step)
    of_mean, of_largest = np.split(slope @ verdict.layers[0][:-1].T, 2, axis=1)
    slope = np.repeat(of_largest, sizes, axis=0) * (views == np.repeat(largest, sizes, axis=0))
    view.backward((slope + np.repeat(of_mean * shares, sizes, axis=0)) * (views > 0), rate, step)
    return -float((cost * wanted * scored).sum())


def train(taught, epochs, seed):
    """One network's layers by name."""
    rng, (kinds, bands, figures) = np.random.default_rng(seed), zip(*taught, strict=True)
    kinds, bands, figures = np.array(kinds), np.array(bands, np.float32), [*map(telling, figures)]
    centre, scale = np.vstack(figures).mean(0), np.vstack(figures).std(0) + 1e-3
    figures = [(each - centre) / scale for each in figures]
    inputs = centre.size, 2 * WIDTHS["view"][1]
    stages = [Stage(rng, n, *widths) for n, widths in zip(inputs, WIDTHS.values(), strict=True)]
    batches, step = max(1, len(taught) // BATCH), 0
    for epoch in range(epochs):
        losses = []
        for chosen in np.array_split(rng.permutation(len(taught)), batches):
            step += 1
            rate = RATE * min(step / 100, 1 - (step - 1) / (epochs * batches))
            batch = kinds[chosen], bands[chosen], [figures[n] for n in chosen]
            losses.append(learn(stages, rng, *batch, rate, step))
        print(f"Epoch {epoch + 1}: loss {np.mean(losses):.4f}", flush=True)
    first = stages[0].layers[0]  # takes over the figures' standardisation
    first[:-1] /= scale[:, None]
    first[-1] -= centre @ first[:-1]
    return {
        f"{name}{number}": layer
        for name, stage in zip(WIDTHS, stages, strict=True)
        for number, layer in enumerate(stage.layers, 1)
    }


def report(weights, unseen):
    kinds = np.array([kind for kind, _, _ in unseen])
    odds = np.array([log_odds(scores(weights, figures)) for _, _, figures in unseen])
    print("| Log odds above | " + " | ".join(KINDS) + " |")
    for least in range(6):
        shares = [np.sum(odds[kinds == n] > least) / max(np.sum(kinds == n), 1) for n in range(4)]
        print(f"| {least} | " + " | ".join(f"{100 * share:.1f} %" for share in shares) + " |")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cache", type=Path, required=True)
    parser.add_argument("--loops", type=int, default=110_000)
    parser.add_argument("--epochs", type=int, default=16)
    parser.add_argument("--networks", type=int, default=3)
    parser.add_argument("--output", type=Path, default=WEIGHTS_FILE)
    options = parser.parse_args(arguments)
    options.cache.mkdir(parents=True, exist_ok=True)
    drawn = lessons(options.loops, options.cache)
    taught = [each for n, each in enumerate(drawn) if n % HELD_OUT]
    networks = [train(taught, options.epochs, seed) for seed in range(options.networks)]
    weights = {name: np.array([each[name] for each in networks]) for name in networks[0]}
    np.savez_compressed(options.output, **weights)
    report(weights, drawn[::HELD_OUT])


if __name__ == "__main__":
    main()
