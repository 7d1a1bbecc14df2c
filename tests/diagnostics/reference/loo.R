# Writes log_lik.csv and loo.csv. Run in this folder: Rscript loo.R
library(loo)
set.seed(1)

# A normal sample with one outlier, and exact draws from its posterior under a flat prior.
y <- c(rnorm(14), 7)
draws <- 400
sigma <- sqrt((length(y) - 1) * var(y) / rchisq(draws, length(y) - 1))
mu <- rnorm(draws, mean(y), sigma / sqrt(length(y)))
normal <- round(sapply(y, dnorm, mean = mu, sd = sigma, log = TRUE), 5)
# A rival with heavy tails. Any matrix serves to test the arithmetic.
heavy <- round(sapply(y, function(x) dt((x - mu) / (0.6 * sigma), 3, log = TRUE) - log(0.6 * sigma)), 5)
write.table(cbind(normal, heavy), "log_lik.csv", sep = ",", row.names = FALSE, col.names = FALSE)

loos <- lapply(list(normal = normal, heavy = heavy), loo, r_eff = rep(1, length(y)))
waics <- lapply(list(normal = normal, heavy = heavy), waic)
pointwise <- sapply(loos, function(x) x$pointwise[, "elpd_loo"])
weights <- stacking_weights(pointwise, optim_control = list(reltol = 1e-14))
ranked <- loo_compare(loos)
best <- waics[[rownames(ranked)[1]]]$pointwise[, "elpd_waic"]

rows <- lapply(seq_along(loos), function(j) {
  name <- names(loos)[j]
  l <- loos[[j]]$estimates
  w <- waics[[j]]$estimates
  gap <- waics[[j]]$pointwise[, "elpd_waic"] - best
  data.frame(
    model = name,
    elpd_loo = l["elpd_loo", 1], se_loo = l["elpd_loo", 2], p_loo = l["p_loo", 1],
    diff_loo = ranked[name, "elpd_diff"], se_diff_loo = ranked[name, "se_diff"],
    elpd_waic = w["elpd_waic", 1], se_waic = w["elpd_waic", 2], p_waic = w["p_waic", 1],
    diff_waic = sum(gap), se_diff_waic = sqrt(length(y)) * sd(gap),
    max_pareto_k = max(loos[[j]]$diagnostics$pareto_k), weight = as.numeric(weights)[j],
    loo_version = as.character(packageVersion("loo"))
  )
})
write.csv(do.call(rbind, rows), "loo.csv", row.names = FALSE)
