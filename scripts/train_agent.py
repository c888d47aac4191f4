"""Train CoupledPG on Taxi, watch it learn, estimate its long-run reward, and resume it from a file.

python scripts/train_agent.py
"""

import tempfile
from pathlib import Path

import cftp_gym as cg
from cftp_gym.agents import CoupledPG

if __name__ == "__main__":
    model = cg.GenerativeModel("Taxi-v4")
    agent = CoupledPG(model, seed=0)

    # Taxi has a table, so the exact gain can be shown. The agent sees only its own calls.
    print(f"{'calls':>8}{'exact gain':>12}")
    for calls in (2000, 2000, 4000, 8000, 16_000):
        agent.learn(calls)
        print(f"{agent.num_timesteps:>8,}{cg.analyze(model, agent).gain:>12.4f}")
    print(f"{'optimum':>8}{cg.solve(model).gain:>12.4f}")
    print(f"estimated from the simulator: {cg.evaluate(model, agent, seed=0)}")

    with tempfile.TemporaryDirectory() as folder:
        agent.save(Path(folder, "taxi.zip"))
        print(f"saved, loaded and trained on: {CoupledPG.load(Path(folder, 'taxi.zip')).learn(8000)}")
