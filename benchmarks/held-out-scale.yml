# The rewards that score 0 and 100 on the tasks that no tuning saw. They are round figures, set before any run.
dm_control/finger-spin-v0: {random: 0, good: 980}
dm_control/pendulum-swingup-v0: {random: 0, good: 850}
MinAtar/Asterix-v1: {random: 0.5, good: 15}
Walker2d-v5: {random: 2, good: 3500}
Pusher-v5: {random: -150, good: -25}
LunarLanderContinuous-v3: {random: -200, good: 250}
