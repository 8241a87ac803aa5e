# The rewards that score 0 and 100 on the suite: a random policy's, and a good one's.
CartPole-v1: {random: 22, good: 500}
Acrobot-v1: {random: -499, good: -80}
Pendulum-v1: {random: -1230, good: -150}
LunarLander-v3: {random: -180, good: 250}
FrozenLake-v1: {random: 0.014, good: 0.74}
InvertedDoublePendulum-v5: {random: 50, good: 9350}
Reacher-v5: {random: -43, good: -4}
Hopper-v5: {random: 18, good: 2500}
Swimmer-v5: {random: 0, good: 120}
HalfCheetah-v5: {random: -280, good: 3000}
