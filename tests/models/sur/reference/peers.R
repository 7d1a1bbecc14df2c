# Writes peers.csv. Run in this folder: Rscript peers.R  (plm 2.6-2, systemfit 1.1-28)
suppressMessages({library(plm); library(systemfit); library(car); library(lmtest)})
firms <- read.csv("../../../../panelbayes/data/bundled/empl_uk.csv.gz")
rows <- list()
keep <- function(name, values) rows[[name]] <<- data.frame(name = name, value = as.numeric(values))
errors <- function(covariance) sqrt(diag(covariance))
clustered <- function(fit) vcovHC(fit, method = "arellano", type = "HC0", cluster = "group")

# One equation, on the unbalanced panel. The second has dummies and a regressor that is fixed within firms.
formulas <- list(
  short = log(emp) ~ log(wage) + log(output),
  long = log(emp) ~ log(wage) + log(capital) + sector + I(year > 1980)
)
for (name in names(formulas)) {
  f <- formulas[[name]]
  data <- transform(firms, period = year)
  fit <- function(model) plm(f, data, index = c("firm", "period"), model = model)
  within <- fit("within")
  pooled <- fit("pooling")
  keep(paste(name, "within"), coef(within))
  keep(paste(name, "within plain"), errors(vcov(within)))
  keep(paste(name, "within clustered"), errors(clustered(within)))
  keep(paste(name, "pooled"), coef(pooled))
  keep(paste(name, "pooled clustered"), errors(clustered(pooled)))
  keep(paste(name, "effects"), plmtest(pooled, type = "bp")$statistic)
  keep(paste(name, "contrast"), phtest(within, fit("random"))$statistic)
  hypothesis <- "log(wage) = -0.25"
  keep(paste(name, "wald"), linearHypothesis(within, hypothesis, vcov. = clustered(within))$Chisq[2])
}

# plm's Hausman regression needs plain columns that vary within firms. It leaves the intercept as it is, which
# is GLS only on a balanced panel, so the unbalanced one gets plm's GLS columns and lm().
logs <- with(firms, data.frame(firm, year, y = log(emp), a = log(wage), b = log(output)))
auxiliary <- function(...) {
  phtest(y ~ a + b, subset(logs, year >= 1978 & year <= 1982), method = "aux", ...)$statistic
}
keep("balanced hausman", c(auxiliary(), auxiliary(vcov = clustered)))
random <- plm(y ~ a + b, logs, model = "random")
deviations <- model.matrix(plm(y ~ a + b, logs, model = "within"))
added <- lm(as.numeric(pmodel.response(random)) ~ 0 + model.matrix(random) + deviations)
wald <- function(covariance) coef(added)[4:5] %*% solve(covariance[4:5, 4:5], coef(added)[4:5])
by_firm <- sandwich::vcovCL(added, logs$firm, type = "HC0", cadjust = FALSE)
keep("unbalanced hausman", c(wald(vcov(added)), wald(by_firm)))

# The between estimator, on the years that every firm has: plm does not weight firms by their rows.
balanced <- subset(firms, year >= 1978 & year <= 1982)
between <- plm(formulas$short, balanced, index = c("firm", "year"), model = "between")
keep("between", coef(between))
means <- aggregate(cbind(y = log(emp), a = log(wage), b = log(output)) ~ firm, balanced, mean)
keep("between clustered", errors(sandwich::vcovHC(lm(y ~ a + b, means), type = "HC0")))

# Two equations without effects.
equations <- list(emp = log(emp) ~ log(wage) + log(output), capital = log(capital) ~ log(wage) + sector)
system <- function(...) systemfit(equations, data = firms, methodResidCov = "noDfCor", ...)
keep("sur", coef(system(method = "SUR")))
free <- system(method = "SUR", maxiter = 500, tol = 1e-12)
shared <- "emp_log(wage) = capital_log(wage)"
restricted <- system(method = "SUR", maxiter = 500, tol = 1e-12, restrict.matrix = shared)
keep("iterated", coef(free))
keep("iterated plain", errors(vcov(free)))
keep("iterated clustered", errors({
  terms <- rowsum(sandwich::estfun(free), rep(firms$firm, 2))
  vcov(free) %*% crossprod(terms) %*% vcov(free)
}))
keep("loglik", logLik(free))
keep("likelihood ratio", lrtest(restricted, free)$Chisq[2])
keep("system wald", linearHypothesis(free, shared, test = "Chisq")$Chisq[2])
keep("correlation", nrow(firms) * cor(residuals(system(method = "OLS")))[1, 2]^2)

write.csv(do.call(rbind, rows), "peers.csv", row.names = FALSE)
