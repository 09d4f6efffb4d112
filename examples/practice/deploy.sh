#!/bin/sh
# Gives the example application a list, and fails if asked to. A real script waits for its rollout here.
set -e
test "$2" != fail
cp "$1" live.list
php stock.php read
