"""Serves dgpsi over standard input and output, a JSON line each way, in its own environment."""

import json
import sys
import time

import dgpsi
import numpy as np


class Server:
    def fit(self, X, y, seed, iterations, vecchia=False):
        np.random.seed(seed)
        dgpsi.nb_seed(seed)
        self.model = dgpsi.dgp(np.array(X), np.array(y)[:, None], vecchia=vecchia)
        self._train(iterations)

    def _train(self, iterations):
        self.model.train(N=iterations, disable=True)
        self.emulator = dgpsi.emulator(self.model.estimate())

    def predict(self, X):
        return [moment.ravel().tolist() for moment in self.emulator.predict(np.array(X))]

    @staticmethod
    def _gp(X, y, lengthscale, variance, nugget):
        """A GP with fixed hyperparameters. dgpsi's length is sqrt(2) lengthscales."""
        length = np.sqrt(2) * np.array(lengthscale)
        kernel = dgpsi.kernel(length=length, scale=variance, nugget=nugget)
        return dgpsi.gp(np.array(X), np.array(y)[:, None], kernel)

    def gp_criterion(self, gp, X, method):
        return self._gp(**gp).metric(np.array(X), method, score_only=True).ravel().tolist()

    def linked(self, first, second, X):
        inner = [dgpsi.container(self._gp(**gp).export(), np.arange(len(X[0]))) for gp in first]
        outer = dgpsi.container(self._gp(**second).export(), np.arange(len(first)))
        mean, variance = dgpsi.lgp([inner, [outer]]).predict(np.array(X))
        return mean[0].ravel().tolist(), variance[0].ravel().tolist()


if __name__ == "__main__":
    server, replies, sys.stdout = Server(), sys.stdout, sys.stderr
    for line in sys.stdin:
        name, arguments = json.loads(line)
        start = time.perf_counter()
        value = getattr(server, name)(**arguments)
        print(json.dumps([value, time.perf_counter() - start]), file=replies, flush=True)
