"""The shallow-water equations in NumPy on SHTns's transforms, by explicit Runge-Kutta steps."""

import numpy as np

from pyda.models._shallow_water._model import GRAVITY, RADIUS, ROTATION


class ExplicitModel:
    """Without diffusion, on the grid of `model`, and in the unit sphere's terms."""

    def __init__(self, model):
        import shtns

        self.model = model
        self.sht = shtns.sht(model.truncation, model.truncation, 1, shtns.sht_orthonormal, 1)
        layout = shtns.sht_gauss | shtns.SHT_PHI_CONTIGUOUS
        self.sht.set_grid(len(model.lat), len(model.lon), layout, 1e-10)
        self.laplacian = -self.sht.l * (self.sht.l + 1.0)
        self.ground = self.sht.analys(model.orography[::-1].copy())
        self.coriolis = 2 * ROTATION * RADIUS * self.sht.cos_theta[:, None]

    def rate(self, x):
        """Return the tendency of the velocity potential, the stream function and the height."""
        sht, (potential, stream, height) = self.sht, x
        south, east = sht.synth(potential, stream)
        q = sht.synth(-self.laplacian * stream) + self.coriolis
        h = sht.synth(height - self.ground)
        push, turn = sht.analys(q * east, -q * south)
        bernoulli = GRAVITY * height + sht.analys(south * south + east * east) / 2
        flux, _ = sht.analys(h * south, h * east)
        return np.array([push - bernoulli, turn, -self.laplacian * flux])

    def __call__(self, state, seconds, steps):
        """Advance one state."""
        u, v, h = (field[::-1].copy() for field in self.model.unpack(state).values())
        x = np.array([*self.sht.analys(-v, u), self.sht.analys(h)])
        dt = seconds / steps / RADIUS
        for _ in range(steps):
            k1 = self.rate(x)
            k2 = self.rate(x + dt / 2 * k1)
            k3 = self.rate(x + dt / 2 * k2)
            x += dt / 6 * (k1 + 2 * (k2 + k3) + self.rate(x + dt * k3))
        south, east = self.sht.synth(x[0], x[1])
        return self.model.pack(u=east[::-1], v=-south[::-1], h=self.sht.synth(x[2])[::-1])
