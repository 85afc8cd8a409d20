"""Self-normalized importance sampling, after Niknejad, Bioucas-Dias and Figueiredo (arXiv 1807.03018).

| Equation | What                                       | Where                            |
|----------|--------------------------------------------|----------------------------------|
| 2, 3, 13 | The likelihood `l_y(x)`                    | `damage/noise.py`                |
| 7        | The self-normalized estimate               | `sampler.weighted_mean`          |
| 14, 15   | The same with the prior as the proposal    | `baselines.Uniform`, `Exact`     |
| 17       | A cluster's mass `m_k`                     | `draws.ExampleSampler.shares`    |
| 19, 31   | Draws from the proposal                    | `sampler.draw_counts`, `draws`   |
| 20, 32   | The importance weights                     | `sampler.log_importance`         |
| 28       | `b_k`                                      | `sampler.cluster_affinities`     |
| 29       | The optimal mixture `alpha_k`              | `sampler.optimal_mixture`        |

These serve `--method paper`, `uniform` and `exact`. The default method is in `engine/kde.py`.
"""
