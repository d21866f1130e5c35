"""What a reservoir has to beat: filters, a recurrent network and the Bayes limit."""
