#!/bin/sh
# The studies behind docs/results.md.
#
#     sh benchmarks/studies.sh NAME [more flags for sb3-ev compare]
#
# Each goes to studies/NAME and resumes if repeated. Later flags win, so "--seeds 40 --jobs 8" makes one larger.
set -euf
name=${1:?Name a study from the manual, such as claim, tuned-pendulum or paper-acrobot}
shift
here=$(dirname "$0")
export PYTHONPATH="$here${PYTHONPATH:+:$PYTHONPATH}"
untuned="--conf-file defaults --probes 0"

case $name in
  claim) sb3-ev compare --env CartPole-v1 --conf-file paper/cartpole-config8 --hyperparams max_updates:1500 --seeds 20 \
    --probes 2 --methods reinforce a2c weighted=a2c criterion:weighted.least_squares evv --out studies/claim "$@" ;;
  *) others=yes ;;
esac
[ "${others:-}" ] || exit 0

case $name in
  *cartpole*) env=CartPole-v1 ;;
  *acrobot*) env=Acrobot-v1 ;;
  *lunarlander*) env=LunarLander-v3 ;;
  *pendulum) env=Pendulum-v1 ;;
  *unlock*) env=MiniGrid-Unlock-v0 ;;
  *gotodoor*) env=MiniGrid-GoToDoor-5x5-v0 ;;
  *) echo "$name names no task: cartpole, acrobot, lunarlander, pendulum, unlock or gotodoor" >&2
    exit 2 ;;
esac

file=${name#*-}
paper="--methods reinforce a2c evm evv --conf-file paper/$file"
minigrid="$paper --seeds 3 --probe-episodes 100"
minigrid="$minigrid --hyperparams env_wrapper:quick_minigrid.QuickFlatObs callback:quick_minigrid.StartAsIfWide"
criteria="--methods a2c weighted=a2c criterion:weighted.least_squares evs evm evv --seeds 3"
criteria="$criteria --conf-file paper/${file%-undiscounted} --hyperparams max_updates:1500"

case $name in
  tuned-*) flags="--probes 0 --seeds 3 --methods evv" ;;
  untuned-*) flags="$untuned --seeds 3 --methods evv" ;;
  entropy-*) flags="$minigrid max_updates:1000 --probes 0 --methods a2c true-entropy=a2c ent_term:entropy" ;;
  criteria-*-undiscounted) flags="$criteria discount_steps:False" ;;
  criteria-*) flags=$criteria ;;
  paper-cartpole-config[18]) flags="$paper --seeds 3" ;;
  paper-acrobot) flags="$paper --seeds 5" ;;
  paper-cartpole-* | paper-lunarlander) flags="$paper --seeds 3 --hyperparams max_updates:2500" ;;
  paper-gotodoor-k5) flags=$minigrid ;;
  paper-gotodoor-*) flags="$minigrid max_updates:5000" ;;
  paper-unlock-k5) flags="$minigrid max_updates:3000" ;;
  paper-unlock-*) flags="$minigrid max_updates:1500" ;;
  *) echo "There is no study $name" >&2; exit 2 ;;
esac

exec sb3-ev compare --env "$env" $flags --out "studies/$name" "$@"
