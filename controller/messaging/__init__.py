"""The MQTT connection and the messages that the controller and the gateway share."""
