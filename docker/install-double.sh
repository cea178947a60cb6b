#!/bin/sh
# Install the packages of environment.yml in /opt/fenics. Debian's Python only fetches them.
set -eu
export DEBIAN_FRONTEND=noninteractive XDG_CACHE_HOME=/tmp/cache
apt-get update
apt-get install -y --no-install-recommends ca-certificates python3-pip
python3 /tmp/scripts/environment.py /opt/fenics --extras plot,dev
apt-get purge -y --auto-remove python3-pip
rm -rf /tmp/cache /opt/py-rattler* /opt/fenics.lock /var/lib/apt/lists/* /var/cache/apt/archives/*.deb
