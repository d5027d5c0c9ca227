# Runs each script that the host names on the second serial port.
export BASH_ENV=/share/functions.sh
exec < /dev/ttyS1
echo 0 > /share/boot.status
while read -r name; do
    status=0
    /usr/bin/bash "/share/$name.sh" < /dev/null > "/share/$name.out" 2> "/share/$name.err" || status=$?
    echo $status > "/share/$name.status"
done
