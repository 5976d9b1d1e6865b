from tests.mosquitto import mosquitto as mosquitto
