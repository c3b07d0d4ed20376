"""Models that reach the corners of the language, for comparing one solver with another."""

FILES = {
    "mobility.csv": "date,index,level\n2020-03-01,1,2\n2020-03-11,0.6,1\n2020-03-21,0.9,3\n",
}

MODELS = {
    "subscripts": """
        time 0 to 6
        index age = 0 to 3
        index place = north, south, "far east"
        compartment S[age, place], I[place, age], R[age], D, T[place, place]
        param a = 0.3
        param b = 0.2
        param w[place] = [1, 2, 3]
        param K[place, place] = [[1, 0.2, 0], [0.5, 2, 0.1], [0.3, 0.4, 3]]
        init S[age, place] = 100*w[place] + age
        init S[0, south] = 7/a
        init I[north, age] = 1 + b
        let own[place] = K[place, place]
        let copy[age, place] = S[age, place]
        let copy[1, north] = 2
        let step[age] = 1 if age > 1 else 0
        let step[0] = 0.5
        let mix[p, q] = K[q, p]*w[q] for p in place for q in place
        let force[place] = sum(mix[place, q]*I[q, g] for q in place for g in age)/sum(S)
        S[age, place] -> I[place, age] : a*force[place]*S[age, place]*step[age]/own[place]/9
        I[place, age] -> R[age] : b*I[place, age]*(1 + (place == north))
        S[age, place] -> S[age+1, place] : 0.1*S[age, place]
        R[age] -> R[age-2] : a*R[age]
        S[age, p] -> S[age, q] : 0.01*K[p, q]*S[age, p] for p in place for q in place where p != q
        R[age] -> D : b*R[age]*age^2
        2 I[south, age] -> T[south, north] : 0.01*I[south, age]^2
        -> T[p, p] : a*sum(b for g in age) for p in place
        -> T[place, north] : copy[1, place]/100
        -> D : a for g in age
        output column[age] = sum(I[p, age] for p in place where p != south)
        output turned[place, age] = S[age, place] - I[place, age]
        output fixed[age] = a
    """,
    "arithmetic": """
        time 0 to 3 step 0.5
        compartment A, B
        variable V
        param a = 0.3
        param b = 0.2
        init A = 10
        init V = -1
        let none = 0
        let two = 2
        let third = two^-1 - -a^2 + (-b)^2 - (a - b) + a/(b/two) + 2^a^b
        V' = -(V - sin(pi*t))*third - -0.1*(A > 8)
        A -> B : a*A*min(1, 5/B, 3) + none/none + 0*abs(V)
        B -> A : (b*log(B) if B > 1 and not V > 5 or t == 9 else 0)
        B -> : B*b*(1 if none else 0.5)*factorial(3)/6 + B*sqrt(B)/100
        output parts = floor(A) + ceil(V) + mod(A, 3) + max(A, B, 7) - (t >= 1) - (1 < t <= 2)
        output tiny = 1e-3*A^-1.5*tanh(V)*cos(t)*exp(-a)
    """,
    "calendar": """
        time 2020-03-01 to 2020-04-01 unit day start opening
        index age = child, adult
        compartment S[age], I[age], R[age]
        param opening = 2.5
        param a = 0.5
        param b = 1.4 unit 1/week
        param day[age] = [8.25, 12.5]
        input mobility = series("mobility.csv", "index", linear)
        input level = series("mobility.csv", "level", step)
        init S[age] = 500
        init I[adult] = 10*a
        let closure[age] = 0.5 if day[age] <= t < 2020-03-25 else 1
        infection: S[age] -> I[age] : a*mobility*closure[age]*S[age]*sum(I)/1000
        I[age] -> R[age] : b*level*I[age]
        at day[adult] + 1: S[age] -> R[age] : 0.2*S[age]
        every 7 from 2020-03-05: R[child] -> S[adult] : a*R[child]
        output weekly[age] = incidence(infection[age], 7)
        output daily = incidence(sum(infection))*mobility
    """,
    "names": """
        title "A \\ 'title' \\N{x} {{ x }} # fmt: off"
        time 0 to 4
        index np_ = "a\\", "it's", "# noqa", MODEL, RTOL, "5-9", "5 9", "Київ"
        compartment np[np_] "ends in \\", solve, ﬁ, fi "fmt: off", I "# noqa", dI_dt
        param lambda = 0.3 "type: ignore"
        param lambda_ = 0.2
        param pi = 0.1
        param β = 0.4
        param ϐ = 0.5
        param given = 1
        param ratio = 2
        param locals = 3
        param d = 0.1
        param D = 0.2
        param _ = 0.3
        param None = 0.4
        param min = 0.5
        param x2 = 0.6
        param next_event = 1.5
        param a = 0.3
        param b = 0.2
        init np[np_] = 10*given
        init np[MODEL] = 3
        init np[RTOL] = 4
        init np["5-9"] = 5
        init np["5 9"] = 6
        init np["a\\"] = 7
        init np["Київ"] = 8
        let rates = lambda + 2*lambda_ + pi*β + ϐ/ratio + a*b
        let float = d + D*_ + None*min*x2 + (t > next_event)
        over: np[np_] -> solve : rates*np[np_]/locals
        solve -> ﬁ : float*solve
        ﬁ -> fi : β*ﬁ
        fi -> I : ϐ*fi
        class: I -> dI_dt : b*I
        output cumulative_class = cumulative(class)
        output Run = I + dI_dt
        observe I ~ normal(I, a)
    """,
}
