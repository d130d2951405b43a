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
from loopwright_models.diagnose.valve_classifier import KINDS, PATCH, describe, log_odds, scores
from loopwright_models.signals import without_spikes
from tests.benchmarks.valve_loops import draw_loop

STREAM = 14  # keeps the training seeds apart from those of tests and benchmarks
ODD = 36_000  # the first loops are drawn with every oddity, and the rest plain
CHUNK = 2000  # loops in a file of the cache
WIDTHS = {"shape": (40, 24), "view": (64, 40), "verdict": (32, len(KINDS))}
BATCH, RATE, DECAY = 64, 3e-3, 0.05
SOUND_WEIGHT = 2.0  # a false blame costs more than a miss


def lesson(seed):
    """A loop's kind, figures and traces, as the product would see them."""
    loop = draw_loop((STREAM, seed), plain=seed >= ODD)
    pv = without_spikes(loop.pv)
    pv = pv if np.ptp(pv) else loop.pv
    sign = 1.0 if seed % 4 == 0 else process_sign(loop.op, pv, loop.sp)  # it is seldom known
    seen = describe(loop.op, sign * pv, None if loop.sp is None else sign * loop.sp)
    traces = [trace.astype(np.float16) for trace in seen.traces]
    return KINDS.index(loop.kind), seen.figures.astype(np.float32), traces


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


def some_patches(rng, traces):
    """A random sample of each view's patches, either way up, and how many each view gave."""
    lengths = np.array([len(trace) for trace in traces])
    counts = np.clip(lengths // 6, 24, 192)
    starts = np.repeat(np.cumsum(lengths) - lengths, counts)
    starts += rng.integers(np.repeat(lengths - PATCH + 1, counts))
    rows = np.concatenate(traces).take(starts[:, None] + np.arange(PATCH), axis=0)
    rows.view(np.uint16)[1::2] ^= 0x8000  # the sign bit; arithmetic on 16-bit floats is slow
    return rows.reshape(len(starts), -1).astype(np.float32), counts


def means(rows, counts):
    return np.add.reduceat(rows, np.cumsum(counts) - counts) / counts[:, None].astype(np.float32)


def spread_out(slope, counts):
    return np.repeat(slope / counts[:, None].astype(np.float32), counts, axis=0)


def learn(stages, rng, batch, centre, scale, rate, step):
    """One step on the cross entropy, which it returns. The forward pass is that of `scores`."""
    shape, view, verdict = stages
    kinds, figures, traces = zip(*batch, strict=True)
    kinds, sizes = np.array(kinds), np.array([len(each) for each in figures])
    rows, counts = some_patches(rng, [trace for each in traces for trace in each])
    shapes = np.maximum(shape.forward(rows), 0)
    inputs = np.hstack([means(shapes, counts), (np.vstack(figures) - centre) / scale])
    views = np.maximum(view.forward(inputs), 0)
    largest = np.maximum.reduceat(views, np.cumsum(sizes) - sizes)
    scored = verdict.forward(np.hstack([means(views, sizes), largest]))
    scored -= np.logaddexp.reduce(scored, axis=1, keepdims=True)
    wanted = np.eye(len(KINDS), dtype=np.float32)[kinds]
    cost = np.where(kinds == 0, SOUND_WEIGHT, 1).astype(np.float32)[:, None] / len(batch)

    slope = verdict.backward(cost * (np.exp(scored) - wanted), rate, step)
    of_mean, of_largest = np.split(slope @ verdict.layers[0][:-1].T, 2, axis=1)
    slope = np.repeat(of_largest, sizes, axis=0) * (views == np.repeat(largest, sizes, axis=0))
    slope = view.backward((slope + spread_out(of_mean, sizes)) * (views > 0), rate, step)
    slope = spread_out(slope @ view.layers[0][: shapes.shape[1]].T, counts)
    shape.backward(slope * (shapes > 0), rate, step)
    return -float((cost * wanted * scored).sum())


def train(taught, epochs, seed=0):
    rng = np.random.default_rng(seed)
    figures = np.vstack([figures for _, figures, _ in taught[:10_000]])
    centre, scale = figures.mean(0), figures.std(0) + 1e-3
    shapes = WIDTHS["shape"][1]
    inputs = PATCH * taught[0][2][0].shape[1], shapes + centre.size, 2 * WIDTHS["view"][1]
    stages = [Stage(rng, n, *widths) for n, widths in zip(inputs, WIDTHS.values(), strict=True)]
    batches, step = max(1, len(taught) // BATCH), 0
    for epoch in range(epochs):
        losses = []
        for chosen in np.array_split(rng.permutation(len(taught)), batches):
            step += 1
            rate = RATE * min(step / 100, 1 - (step - 1) / (epochs * batches))
            losses.append(
                learn(stages, rng, [taught[n] for n in chosen], centre, scale, rate, step)
            )
        print(f"Epoch {epoch + 1}: loss {np.mean(losses):.4f}", flush=True)
    first = stages[1].layers[0]  # takes over the figures' standardisation
    first[shapes:-1] /= scale[:, None]
    first[-1] -= centre @ first[shapes:-1]
    return {
        f"{name}{number}": layer
        for name, stage in zip(WIDTHS, stages, strict=True)
        for number, layer in enumerate(stage.layers, 1)
    }


def report(weights, unseen):
    kinds = np.array([kind for kind, _, _ in unseen])
    odds = np.array([log_odds(scores(weights, *seen)) for _, *seen in unseen])
    print("| Log odds above | " + " | ".join(KINDS) + " |")
    for least in range(6):
        shares = [np.sum(odds[kinds == n] > least) / max(np.sum(kinds == n), 1) for n in range(4)]
        print(f"| {least} | " + " | ".join(f"{100 * share:.1f} %" for share in shares) + " |")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cache", type=Path, required=True)
    parser.add_argument("--loops", type=int, default=100_000)
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--output", type=Path, default=WEIGHTS_FILE)
    options = parser.parse_args(arguments)
    options.cache.mkdir(parents=True, exist_ok=True)
    drawn = lessons(options.loops, options.cache)
    held_out = min(2 * CHUNK, len(drawn) // 5)
    weights = train(drawn[held_out // 2 : -held_out // 2], options.epochs)
    np.savez_compressed(options.output, **weights)
    report(weights, drawn[: held_out // 2])
    report(weights, drawn[-held_out // 2 :])


if __name__ == "__main__":
    main()
