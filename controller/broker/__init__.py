"""A Mosquitto of the controller's own. The other files here are links to deploy/mosquitto."""
