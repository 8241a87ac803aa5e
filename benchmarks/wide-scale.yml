# The rewards that score 0 and 100 on the wide suite. They are round figures, not measurements: "random" is about a
# random policy's, or on Taxi and the car that of one that idles.
dm_control/cartpole-swingup-v0: {random: 25, good: 860}
dm_control/walker-walk-v0: {random: 35, good: 960}
dm_control/reacher-easy-v0: {random: 60, good: 970}
dm_control/ball_in_cup-catch-v0: {random: 60, good: 970}
dm_control/cheetah-run-v0: {random: 5, good: 800}
MinAtar/Breakout-v1: {random: 0.5, good: 15}
MinAtar/SpaceInvaders-v1: {random: 4, good: 60}
Taxi-v4: {random: -200, good: 8}
MountainCarContinuous-v0: {random: 0, good: 93}
Ant-v5: {random: -60, good: 3000}
BipedalWalker-v3: {random: -100, good: 280}
PointMaze_UMaze-v3: {random: 10, good: 240}
