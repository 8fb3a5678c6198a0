"""Train and test TGN, with the sizes and the 30 epochs of tgm-lib's examples. Print JSON.

This runs in an environment of its own, and imports nothing of streamdeen's. Each event is tested
against one negative target, which is the cheapest protocol in use.
"""

import json
import sys
import time
from typing import Any

import numpy as np
import torch
from tgm import DGraph
from tgm.constants import PADDED_NODE_ID
from tgm.data import DGData, DGDataLoader
from tgm.hooks import RecencyNeighborHook
from tgm.nn import LinkPredictor, TGNMemory
from tgm.nn.encoder.tgn import GraphAttentionEmbedding, IdentityMessage, LastAggregator

EPOCHS, BATCH, WIDTH, NEIGHBOURS, RATE = 30, 200, 100, 10, 1e-4


class Tgn:
    def __init__(self, vertices: int) -> None:
        self._vertices = vertices
        message = IdentityMessage(1, WIDTH, WIDTH)
        self._memory = TGNMemory(vertices, 1, WIDTH, WIDTH, message, LastAggregator())
        self._encoder = GraphAttentionEmbedding(WIDTH, WIDTH, 1, self._memory.time_enc)
        self._decoder = LinkPredictor(WIDTH, hidden_dim=WIDTH)
        self._parts = torch.nn.ModuleList([self._memory, self._encoder, self._decoder])
        self._adam = torch.optim.Adam(self._parts.parameters(), RATE)
        ends, times = ["edge_src", "edge_dst", "neg"], ["edge_time"] * 3
        self._recent = RecencyNeighborHook(vertices, [NEIGHBOURS], ends, times)

    def forget(self) -> None:
        self._memory.reset_state()
        self._recent.reset_state()

    def run(self, graph: Any, *, learns: bool) -> float:
        """Go through the events in order. Return how often the true target beat the false one."""
        self._parts.train(learns)
        wins = []
        for batch in DGDataLoader(graph, batch_size=BATCH):
            batch.neg = torch.randint_like(batch.edge_dst, self._vertices)
            with torch.set_grad_enabled(learns):
                true, false = self._logits(self._recent(graph, batch))
                ends = batch.edge_src.long(), batch.edge_dst.long()
                self._memory.update_state(*ends, batch.edge_time, batch.edge_x)
            if learns:
                self._adam.zero_grad()
                torch.nn.functional.softplus(torch.cat([-true, false])).mean().backward()
                self._adam.step()
                self._memory.detach()
            wins.append(true > false)
        return float(torch.cat(wins).float().mean())

    def _logits(self, batch: Any) -> tuple[Any, Any]:
        seeds, others = batch.seed_nids[0].long(), batch.nbr_nids[0].long()
        real = others != PADDED_NODE_ID
        vertices, places = torch.cat([seeds, others[real]]).unique(return_inverse=True)
        own, theirs = places[: len(seeds)], places[len(seeds) :]
        edge_index = torch.stack([theirs, own[:, None].expand_as(real)[real]])
        met = batch.nbr_edge_time[0][real], batch.nbr_edge_x[0][real]
        src, dst, false = self._encoder(*self._memory(vertices), edge_index, *met)[own].chunk(3)
        return self._decoder(src, dst), self._decoder(src, false)


def main() -> None:
    torch.manual_seed(0)
    columns = torch.from_numpy(np.load(sys.argv[1]))
    data = DGData.from_raw(columns[2], columns[:2].T.int(), torch.zeros(len(columns[2]), 1))
    training, validation, test = map(DGraph, data.split())
    tgn, epochs = Tgn(int(columns[:2].max()) + 1), []
    for _ in range(int(sys.argv[2]) if sys.argv[2:] else EPOCHS):
        began = time.perf_counter()
        tgn.forget()
        tgn.run(training, learns=True)
        epochs.append(
            {"auc": tgn.run(validation, learns=False), "seconds": time.perf_counter() - began}
        )
    print(json.dumps({"epochs": epochs, "auc": tgn.run(test, learns=False)}))


if __name__ == "__main__":
    main()
