# The tests add this to docker-compose.yml. Their applications are short, so Java is tuned to start quickly, as by
# QUICK_JVM in tests/support.py. The machine may be busy with other work, so a service gets longer to start.

x-quick: &quick
  environment:
    JAVA_TOOL_OPTIONS: -XX:TieredStopAtLevel=1 -XX:+UseSerialGC -XX:MetaspaceSize=300m -XX:-PrintWarnings -Xverify:none

x-patient: &patient
  healthcheck:
    start_period: 5m

services:
  master:
    <<: [*quick, *patient]
  worker:
    <<: [*quick, *patient]
  notebook:
    <<: [*quick, *patient]
  connect:
    <<: [*quick, *patient]
  submit:
    <<: *quick
