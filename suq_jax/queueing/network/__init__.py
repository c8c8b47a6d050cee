"""Networks of queues: customers who move from station to station."""
