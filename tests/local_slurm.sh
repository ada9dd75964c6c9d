#!/usr/bin/env bash
# A real one-node SLURM on the loopback address, for tests. It runs as root, from Debian's packages:
#   apt-get install --no-install-recommends slurmctld slurmd slurm-client munge
# Usage: PORTS=6817,6818 local_slurm.sh start|stop FOLDER. Its commands then need SLURM_CONF=FOLDER/slurm.conf.
set -euo pipefail
mkdir -p "$2"/{state,spool}
cd "$2"
if [[ $1 == stop ]]; then
    cat slurmctld.pid slurmd.pid munge.pid 2>/dev/null | xargs -r kill
    exit
fi
export SLURM_CONF=$PWD/slurm.conf
cat >slurm.conf <<CONF
ClusterName=local
SlurmctldPort=${PORTS%,*}
SlurmdPort=${PORTS#*,}
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=$PWD/munge.sock
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
StateSaveLocation=$PWD/state
SlurmdSpoolDir=$PWD/spool
SlurmctldPidFile=$PWD/slurmctld.pid
SlurmdPidFile=$PWD/slurmd.pid
SlurmctldLogFile=$PWD/slurmctld.log
SlurmdLogFile=$PWD/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
SelectType=select/cons_tres
MpiDefault=none
SchedulerParameters=batch_sched_delay=0,sched_interval=1
MailProg=/bin/true
SlurmdParameters=config_overrides
NodeName=$(hostname -s) NodeAddr=127.0.0.1 CPUs=2 State=UNKNOWN
PartitionName=all Nodes=ALL Default=YES State=UP
CONF
(umask 077 && head -c 1024 /dev/urandom >munge.key)
munged --force --key-file="$PWD/munge.key" --socket="$PWD/munge.sock" --pid-file="$PWD/munge.pid" \
    --log-file="$PWD/munge.log" --seed-file="$PWD/munge.seed"
slurmctld
slurmd
timeout 60 srun true
