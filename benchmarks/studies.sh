#!/bin/sh
# The studies behind docs/benchmarks.md, docs/ablations.md and docs/paper.md.
#
#     sh benchmarks/studies.sh NAME [more flags for sb3-ev compare]
#
# Each goes to studies/NAME and resumes if repeated. Later flags win, so "--seeds 40 --jobs 8" makes one larger.
set -euf
name=${1:?Name a study from the manual, such as suites, tuned-pendulum or paper-acrobot}
shift
here=$(dirname "$0")
export PYTHONPATH="$here${PYTHONPATH:+:$PYTHONPATH}"
untuned="--conf-file defaults --probes 0"

# The tasks of some scale files. They need the box2d, mujoco and wide extras.
tasks() { grep -hv '^#' "$@" | cut -d: -f1; }
scaled() {
  scale=$1
  shift
  sb3-ev compare $untuned --gym-packages wide_tasks --out "studies/$name" --scale "$scale" --env $(tasks "$scale") "$@"
}
suite() { scaled "$here/suite-scale.yml" "$@"; }
cheap="--env Pendulum-v1 LunarLander-v3 HalfCheetah-v5"
# Version 1 of EVQ's recipe, with which the manual's two studies of the mix were made.
first="gaussian_kl=0.27,std_warmup=0,std_power=1,sequences=64,sequence_length=16,sample_rounds=1,recency=1.7"
first="$first,target_lambda=0.92,target_noise=1.2,final_fit_share=0.35,fit_output_damping=0.012,factor_rounds=8"
first="$first,input_damping=0.08"
late="recipe:dict($first,residual_lambda=0.98)"
case $name in
  suites) mkdir -p studies
    cat "$here/suite-scale.yml" "$here/wide-scale.yml" > studies/suites-scale.yml
    scaled studies/suites-scale.yml --seeds 3 --methods evv evac evq sb3-ppo-defaults "$@"
    for each in suite wide; do
      sb3-ev plot studies/suites --env $(tasks "$here/$each-scale.yml") --out "studies/suites-$each"
    done ;;
  suite) suite --seeds 3 --methods sb3-trpo-defaults "$@" ;;
  held-out) scaled "$here/held-out-scale.yml" --seeds 1 --methods evv evac evq sb3-ppo-defaults "$@" ;;
  evq-ratio) scaled "$here/wide-scale.yml" --seeds 1 --methods harder=evq replay_ratio:200 \
    --env $(grep -o '^dm_control[^:]*' "$here/wide-scale.yml") "$@" ;;
  long) sb3-ev compare $untuned --out studies/long --seeds 2 --n-timesteps 1000000 --methods evq \
    --env HalfCheetah-v5 Hopper-v5 Walker2d-v5 "$@" ;;
  evq-parts) suite $cheap --seeds 3 --n-timesteps 20000 --methods evq mix-0=evq mix:0 mix-1=evq mix:1 \
    no-replay=evq buffer_size:200 adam=evq "recipe:dict($first,gauss_newton=False)" \
    --hyperparams replay_ratio:40 "recipe:dict($first)" "$@" ;;
  evq-late) suite $cheap --seeds 15 --n-timesteps 30000 --hyperparams env_wrapper:late_reward.PaidLate \
    replay_ratio:40 "recipe:dict($first)" \
    --methods mix-0=evq mix:0 chosen=evq $late mix-1=evq mix:1 $late --against mix-0 "$@" ;;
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
